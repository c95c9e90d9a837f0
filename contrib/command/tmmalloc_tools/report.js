// report.js: draws the page from its data. Names only ever become text nodes or tooltips.
"use strict";

const VIEWS = {peak: "live at the peak", live: "live at the end", total: "allocated in all"};
const ROW_HEIGHT = 20, TABLE_ROWS = 10, NARROWEST = 0.005, NAME_MOST = 60, MIB = 1 << 20;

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
const count = n => n === null ? "\u2013" : n.toLocaleString("en");

// Each is a unit's milliseconds, its name, and the steps that an axis may take in it.
const TIME_UNITS = [[1, "ms", [1, 2, 5, 10, 20, 50, 100, 200, 500]], [1e3, "s", [1, 2, 5, 10, 15, 30]],
  [6e4, "min", [1, 2, 5, 10, 15, 30]], [36e5, "h", [1, 2, 3, 6, 12]],
  [864e5, "d", [1, 2, 5, 10, 20, 50, 100, 200, 500]]];
const timeUnit = ms => TIME_UNITS.filter(([unit]) => unit <= Math.max(ms, 1)).at(-1);
const time = (ms, [unit, name] = timeUnit(ms)) => `${+(ms / unit).toFixed(2)} ${name}`;
const callTime = ns => ns === null ? count(ns) : ns < 1e6 ? `${+(ns / 1e3).toFixed(1)} \u00B5s`
  : time(ns / 1e6);

// A long name of C++ or Rust, without its templates' arguments and its parameters.
function shorten(name) {
  if (name.length <= NAME_MOST || !name.includes("::") && !/^\w[^<]*\(.*\)/.test(name)) return name;
  let short = "", depth = 0;
  const parts = name.match(/operator *(\(\)|[-<=>]+)|->|\(anonymous namespace\)|^<|[^]/g);
  for (const [i, part] of parts.entries()) {
    if ((part == "<" && i || part == "(") && !depth++) short += `${part}\u2026`;
    else if (part == ">" || part == ")" ? !depth || !--depth : !depth) short += part;
  }
  return short.replace(/^(?!.*operator )[\w:][^(]* (?=[\w:][^ (]*\(\u2026)/, "");  // the return type
}

// Shortened, and whole in its tooltip and after a click.
function nameOf(name) {
  if (shorten(name) == name) return name;
  const node = html("button", {class: "name", title: name}, shorten(name));
  node.onclick = () => node.textContent = node.textContent == name ? shorten(name) : name;
  return node;
}
const largest = values => values.reduce((a, b) => Math.max(a, b), 0);

// Charts and tables ------------------------------------------------------------------------------

// From 0 to the first round number at or above most, in a few steps.
function ticks(most, unit) {
  const rough = Math.max(most / unit / 5, 1 / unit), power = 10 ** Math.floor(Math.log10(rough));
  const step = unit * power * [1, 2, 5, 10].find(factor => factor * power >= rough);
  return Array.from({length: Math.max(Math.ceil(most / step), 1) + 1}, (_, i) => i * step);
}

function timeTicks(most) {
  const steps = TIME_UNITS.flatMap(([unit, , factors]) => factors.map(factor => factor * unit));
  const step = steps.find(step => 6 * step >= most) ?? most;
  return Array.from({length: Math.max(Math.ceil(most / step), 1) + 1}, (_, i) => i * step);
}

// series maps the name of a figure to its colour. A figure that is null leaves a gap.
function chart(samples, series, levels, format) {
  const width = 540, height = 200, left = 72, right = width - 28, top = 10, bottom = height - 22;
  const times = timeTicks(samples.at(-1).time_ms);
  const x = ms => left + (right - left) * ms / times.at(-1);
  const y = value => bottom - (bottom - top) * value / levels.at(-1);
  const line = ([name, colour]) => svg("g", {class: name, style: `color: var(--${colour})`},
    svg("path", {d: samples.map((s, i) => s[name] === null ? ""
      : `${i && samples[i - 1][name] !== null ? "L" : "M"}${x(s.time_ms)},${y(s[name])}`).join("")}),
    samples.filter(s => s[name] !== null).map(s =>
      svg("circle", {cx: x(s.time_ms), cy: y(s[name]), r: samples[9] ? 1 : 3},
        svg("title", {}, `${format(s[name])} at ${time(s.time_ms)}`))));
  return svg("svg", {viewBox: `0 0 ${width} ${height}`, role: "img"},
    levels.map(level => svg("line", {x1: left, x2: right, y1: y(level), y2: y(level)})),
    levels.map(level => svg("text", {x: left - 6, y: y(level) + 4, "text-anchor": "end"},
                            format(level))),
    times.map(ms => svg("text", {class: "time", x: x(ms), y: height - 4, "text-anchor": "middle"},
                        time(ms, timeUnit(Math.max(times[1], Math.min(times.at(-1), 1000)))))),
    Object.entries(series).map(line));
}

// Each row is a name, some figures and bytes. The smallest rows are summed up in one line.
function table(headings, rows) {
  rows = [...rows].sort((a, b) => b.at(-1) - a.at(-1));
  const rest = rows.splice(TABLE_ROWS), most = rows[0]?.at(-1) || 1;
  if (rest.length) rows.push([`${rest.length} more`, ...headings.slice(1).map(() => ""),
                              rest.reduce((n, row) => n + row.at(-1), 0)]);
  const bar = bytes => html("div", {class: "bar", style: `width: ${Math.min(100 * bytes / most, 100)}%`});
  return html("table", {}, html("tr", {}, [...headings, "bytes", ""].map(h => html("th", {}, h))),
    rows.map(row => html("tr", {}, [row[0], ...row.slice(1, -1).map(count), size(row.at(-1)),
                                    bar(row.at(-1))].map(cell => html("td", {}, cell)))));
}

// In a heap that is nearly empty, or nearly full, the figure says nothing.
function fragmentation(samples) {
  const matters = s => s.live_bytes >= MIB && s.free_bytes >= Math.max(MIB, s.live_bytes / 10);
  const shown = samples.map(s => ({...s, fragmentation: matters(s) ? s.fragmentation : null}));
  return samples.some(matters)
    ? section("fragmentation", "Fragmentation",
        "1 \u2212 largest free block / all free, unless the heap is nearly empty or full",
        chart(shown, {fragmentation: "live"}, [0, 0.25, 0.5, 0.75, 1], percent))
    : section("fragmentation", "Fragmentation",
        "None to speak of: in every sample the heap was nearly empty or nearly full.");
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
    fragmentation(samples));
}

function usage({classes, types, fullest}) {
  const when = `At ${time(fullest.time_ms)}, the sample with the most live bytes.`;
  return html("div", {class: "columns"},
    section("classes", "Size classes", when, table(["kind and size", "blocks"], classes)),
    types.length ? section("types", "Counted objects", when, table(["type", "objects"], types)) : []);
}

function threadTable({threads}) {
  const rows = threads.map(([name, many, bytes, calls, slowest]) =>
    [name, many, calls, callTime(slowest), bytes]);
  return rows.length ? section("threads", "Threads",
    "Allocated in all, by name. Calls are counted and timed under --watch; other bytes are rough.",
    table(["name", "threads", "calls", "slowest call"], rows)) : "";
}

// The profile ------------------------------------------------------------------------------------

// The first release's profiles have no blocks at the peak.
function addStack(sum, stack, view) {
  sum.bytes += stack[view];
  sum.blocks = stack.blocks[view] === null ? null : sum.blocks + stack.blocks[view];
}

const amount = ({bytes, blocks}) =>
  size(bytes) + (blocks === null ? "" : ` in ${count(blocks)} block${blocks == 1 ? "" : "s"}`);

function callTree(profile, view) {
  const root = {name: "all", file: "", bytes: 0, blocks: 0, parent: null, children: new Map()};
  for (const stack of profile.stacks.filter(stack => stack[view])) {
    let node = root;
    addStack(root, stack, view);
    for (const index of stack.frames) {
      const [name, file] = profile.functions[index];
      if (!node.children.has(index))
        node.children.set(index, {name, file, bytes: 0, blocks: 0, parent: node, children: new Map()});
      node = node.children.get(index);
      addStack(node, stack, view);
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
      title: `${node.name}\n${amount(node)}, ${percent(node.bytes / root.bytes)}\n${node.file}`,
      style: `top: ${row * ROW_HEIGHT}px; left: ${100 * start}%; width: ${100 * share}%;` +
             `background: hsl(${hue} 90% 72%)`}, shorten(node.name));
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
  flame.caption.textContent = `${focus.name}: ${amount(focus)}`;
}

// A site is the line that allocated, outside the standard library, with its function's caller.
function siteTable(profile, view, all) {
  const sites = new Map();
  for (const stack of profile.stacks.filter(stack => stack[view])) {
    const [own, caller] = [stack.site, stack.site - 1].map(i => profile.functions[stack.frames[i]]);
    const key = JSON.stringify([own, caller, stack.source]);
    if (!sites.has(key)) sites.set(key, {own, caller, source: stack.source, bytes: 0, blocks: 0});
    addStack(sites.get(key), stack, view);
  }
  const label = ({own, caller, source}) => [nameOf(own[0]),
    source ? html("span", {class: "source", title: source}, ` ${source.split("/").at(-1)}`) : "",
    ...caller ? [" \u2190 ", nameOf(caller[0])] : []];
  return table(["function \u2190 caller", "share", "blocks"], [...sites.values()].map(site =>
    [label(site), percent(site.bytes / all), site.blocks, site.bytes]));
}

function allocationSites(profile) {
  const body = html("div", {});
  function show(view) {
    const root = callTree(profile, view), flame = html("div", {id: "flame"});
    if (!root.bytes)
      return body.replaceChildren(html("p", {}, `No sampled block was ${VIEWS[view]}.`));
    flame.caption = html("p", {id: "focus"});
    drawFlame(flame, root, root);
    body.replaceChildren(html("div", {class: "scroller"}, flame), flame.caption,
                         siteTable(profile, view, root.bytes));
  }
  show("peak");
  const basis = profile.rate ? `one sample for each ${roundSize(profile.rate)}` : "every block";
  return section("sites", "Allocation sites",
    [menu("view", "What to show", Object.entries(VIEWS), show),
     ` From ${basis}. Callers are above what they call. Click a frame to zoom and see its whole name.`], body);
}

// The page ---------------------------------------------------------------------------------------

const titleOf = process => `${process.program}, process ${process.pid}` +
  (process.started ? `, ${new Date(process.started).toLocaleString("sv")}` : "");

// What the figures below leave out, or what went wrong.
function warnings(process) {
  const {peak_bytes, peak_resident_bytes, reserve_overflows, headroom_misses} =
    process.samples?.at(-1) ?? process.profile;
  return html("div", {id: "warnings"}, [
    peak_resident_bytes > 2 * peak_bytes + 16 * MIB &&
      `${size(peak_resident_bytes)} were resident, but the heap held ${size(peak_bytes)} at most. ` +
      "This page cannot show the rest: the program maps memory itself, or has a pool of its own" +
      (process.program.startsWith("python") ? ", which PYTHONMALLOC=malloc turns off." : "."),
    reserve_overflows && `The reserve was outgrown: reserve_overflows is ${reserve_overflows}.`,
    headroom_misses && `The headroom was outrun: headroom_misses is ${headroom_misses}.`,
  ].filter(Boolean).map(text => html("p", {}, text)));
}

function showProcess(process) {
  const last = process.samples?.at(-1);
  document.title = `tmmalloc: ${titleOf(process)}`;
  document.querySelector("main").replaceChildren(
    html("h1", {}, titleOf(process)),
    html("p", {id: "summary"}, last
      ? `Peak ${size(last.peak_bytes)} committed. After ${time(last.time_ms)}: ` +
        `${size(last.live_bytes)} live, ${size(last.cached_bytes)} cached, ` +
        `${size(last.committed_bytes)} committed.`
      : "For memory over time, run with --stats-file and --stats-interval."),
    warnings(process),
    last ? overTime(process) : "",
    process.profile ? allocationSites(process.profile)
                    : section("sites", "Allocation sites", "Run with --profile to see them."),
    last ? threadTable(process) : "",
    last ? usage(process) : "");
}

const processes = JSON.parse(document.getElementById("data").textContent);
if (processes.length > 1)
  document.querySelector("header").append(menu("process", "Process",
    processes.map((process, i) => [i, titleOf(process)]), i => showProcess(processes[i])));
showProcess(processes[0]);
