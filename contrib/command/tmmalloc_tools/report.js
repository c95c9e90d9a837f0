// report.js: draws the page from its data. Names only ever become text nodes or tooltips.
"use strict";

const VIEWS = {peak: "live at the peak", live: "live at the end", total: "allocated in all"};
const ROW_HEIGHT = 20, TABLE_ROWS = 10, NARROWEST = 0.005;

function fill(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  for (const child of children.flat()) node.append(child);
  return node;
}
const html = (tag, attributes, ...children) =>
  fill(document.createElement(tag), attributes, children);
const svg = (tag, attributes, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

const section = (id, title, note, ...body) =>
  html("section", {id}, html("h2", {}, title), html("p", {}, note), ...body);

function menu(id, label, entries, choose) {
  const options = entries.map(([value, text]) => html("option", {value}, text));
  const select = html("select", {id, "aria-label": label}, options);
  select.onchange = () => choose(select.value);
  return select;
}

const unitOf = bytes => Math.min(4, Math.floor(Math.log2(Math.max(bytes, 1)) / 10));
const size = bytes => bytes < 1024 ? `${Math.round(bytes)} B`
  : `${(bytes / 1024 ** unitOf(bytes)).toFixed(1)} ${" KMGT"[unitOf(bytes)]}iB`;
const roundSize = bytes => size(bytes).replace(".0", "");
const percent = share => `${Math.round(100 * share)}%`;
const seconds = ms => `${+(ms / 1000).toFixed(3)} s`;
const largest = values => values.reduce((a, b) => Math.max(a, b), 0);

// Charts and tables ------------------------------------------------------------------------------

// From 0 to the first round number at or above most, in a few steps.
function ticks(most, unit) {
  const rough = Math.max(most / unit / 5, 1 / unit), power = 10 ** Math.floor(Math.log10(rough));
  const step = unit * power * [1, 2, 5, 10].find(factor => factor * power >= rough);
  return Array.from({length: Math.max(Math.ceil(most / step), 1) + 1}, (_, i) => i * step);
}

// series maps the name of a figure to its colour.
function chart(samples, series, levels, format) {
  const width = 540, height = 200, left = 72, right = width - 24, top = 10, bottom = height - 22;
  const times = ticks(samples.at(-1).time_ms, 1);
  const x = ms => left + (right - left) * ms / times.at(-1);
  const y = value => bottom - (bottom - top) * value / levels.at(-1);
  const line = ([name, colour]) => svg("g", {class: name, style: `color: var(--${colour})`},
    svg("polyline", {points: samples.map(s => `${x(s.time_ms)},${y(s[name])}`).join(" ")}),
    samples.map(s => svg("circle", {cx: x(s.time_ms), cy: y(s[name]), r: samples[9] ? 1 : 3},
      svg("title", {}, `${format(s[name])} at ${seconds(s.time_ms)}`))));
  return svg("svg", {viewBox: `0 0 ${width} ${height}`, role: "img"},
    levels.map(level => svg("line", {x1: left, x2: right, y1: y(level), y2: y(level)})),
    levels.map(level => svg("text", {x: left - 6, y: y(level) + 4, "text-anchor": "end"},
                            format(level))),
    times.map(ms => svg("text", {x: x(ms), y: height - 4, "text-anchor": "middle"}, seconds(ms))),
    Object.entries(series).map(line));
}

// Each row is a name, some figure and bytes. The smallest rows are summed up in one line.
function table(headings, rows) {
  rows = [...rows].sort((a, b) => b[2] - a[2]);
  const rest = rows.splice(TABLE_ROWS), most = rows.length ? rows[0][2] : 0;
  if (rest.length) rows.push([`${rest.length} more`, "", rest.reduce((n, row) => n + row[2], 0)]);
  const bar = bytes => html("div", {class: "bar", style: `width: ${Math.min(100 * bytes / most, 100)}%`});
  return html("table", {}, html("tr", {}, [...headings, "bytes", ""].map(h => html("th", {}, h))),
    rows.map(([name, figure, bytes]) => html("tr", {},
      [name, figure.toLocaleString("en"), size(bytes), bar(bytes)].map(c => html("td", {}, c)))));
}

function overTime({samples}) {
  const series = {committed_bytes: "committed", dirty_bytes: "dirty", live_bytes: "live"};
  const most = largest(samples.map(s => Math.max(s.committed_bytes, s.live_bytes)));
  const keys = Object.values(series).map(name =>
    html("span", {class: "key", style: `color: var(--${name})`}, `\u25A0 ${name}`));
  return html("div", {class: "columns"},
    section("memory", "Memory over time",
      samples[1] ? keys : [...keys, "One sample: add --stats-interval."],
      chart(samples, series, ticks(most, 1024 ** unitOf(most)), roundSize)),
    section("fragmentation", "Fragmentation", "1 \u2212 largest free block / all free bytes",
      chart(samples, {fragmentation: "live"}, [0, 0.25, 0.5, 0.75, 1], percent)));
}

function usage({classes, types, fullest}) {
  const when = `At ${seconds(fullest.time_ms)}, the sample with the most live bytes.`;
  return html("div", {class: "columns"},
    section("classes", "Size classes", when, table(["kind and size", "blocks"], classes)),
    types.length ? section("types", "Counted objects", when, table(["type", "objects"], types)) : []);
}

// The profile ------------------------------------------------------------------------------------

function callTree(profile, view) {
  const root = {name: "all", file: "", bytes: 0, parent: null, children: new Map()};
  for (const stack of profile.stacks.filter(stack => stack[view])) {
    let node = root;
    root.bytes += stack[view];
    for (const index of stack.frames) {
      const [name, file] = profile.functions[index];
      if (!node.children.has(index))
        node.children.set(index, {name, file, bytes: 0, parent: node, children: new Map()});
      node = node.children.get(index);
      node.bytes += stack[view];
    }
  }
  return root;
}

// focus fills the width, below its callers.
function drawFlame(flame, root, focus) {
  flame.replaceChildren();
  let rows = 0;
  function box(node, row, start, share) {
    const hue = 15 + [...node.name].reduce((h, c) => (h * 31 + c.codePointAt(0)) % 41, 0);
    const button = html("button", {
      title: `${node.name}\n${size(node.bytes)}, ${percent(node.bytes / root.bytes)}\n${node.file}`,
      style: `top: ${row * ROW_HEIGHT}px; left: ${100 * start}%; width: ${100 * share}%;` +
             `background: hsl(${hue} 90% 72%)`}, node.name);
    button.onclick = () => drawFlame(flame, root, node);
    flame.append(button);
    rows = Math.max(rows, row + 1);
  }
  function descend(node, row, start) {
    if (node.bytes < NARROWEST * focus.bytes) return;
    box(node, row, start / focus.bytes, node.bytes / focus.bytes);
    for (const child of [...node.children.values()].sort((a, b) => b.bytes - a.bytes)) {
      descend(child, row + 1, start);
      start += child.bytes;
    }
  }
  const callers = [];
  for (let node = focus.parent; node; node = node.parent) callers.unshift(node);
  callers.forEach((node, row) => box(node, row, 0, 1));
  descend(focus, callers.length, 0);
  flame.style.height = `${rows * ROW_HEIGHT}px`;
}

// A site is the function that allocated, with its caller.
function siteTable(profile, view, all) {
  const sites = new Map();
  for (const stack of profile.stacks.filter(stack => stack[view])) {
    const name = stack.frames.slice(-2).reverse().map(i => profile.functions[i][0]).join(" \u2190 ");
    sites.set(name, (sites.get(name) ?? 0) + stack[view]);
  }
  return table(["function \u2190 caller", "share"],
               [...sites].map(([name, bytes]) => [name, percent(bytes / all), bytes]));
}

function allocationSites(profile) {
  const body = html("div", {});
  function show(view) {
    const root = callTree(profile, view), flame = html("div", {id: "flame"});
    if (!root.bytes)
      return body.replaceChildren(html("p", {}, `No sampled block was ${VIEWS[view]}.`));
    drawFlame(flame, root, root);
    body.replaceChildren(html("div", {class: "scroller"}, flame), siteTable(profile, view, root.bytes));
  }
  show("peak");
  const basis = profile.rate ? `one sample for each ${roundSize(profile.rate)}` : "every block";
  return section("sites", "Allocation sites",
    [menu("view", "What to show", Object.entries(VIEWS), show),
     ` From ${basis}. Callers are above what they call. Click a frame to zoom.`], body);
}

// The page ---------------------------------------------------------------------------------------

const titleOf = process => `${process.program}, process ${process.pid}`;

function showProcess(process) {
  const last = process.samples?.at(-1);
  document.title = `tmmalloc: ${titleOf(process)}`;
  document.querySelector("main").replaceChildren(
    html("h1", {}, titleOf(process)),
    html("p", {id: "summary"}, last
      ? `Peak ${size(last.peak_bytes)} committed. After ${seconds(last.time_ms)}: ` +
        `${size(last.live_bytes)} live, ${size(last.cached_bytes)} cached, ` +
        `${size(last.committed_bytes)} committed.`
      : "For memory over time, run with --stats-file and --stats-interval."),
    last ? overTime(process) : "",
    process.profile ? allocationSites(process.profile)
                    : section("sites", "Allocation sites", "Run with --profile to see them."),
    last ? usage(process) : "");
}

const processes = JSON.parse(document.getElementById("data").textContent);
if (processes.length > 1)
  document.querySelector("header").append(menu("process", "Process",
    processes.map((process, i) => [i, titleOf(process)]), i => showProcess(processes[i])));
showProcess(processes[0]);
