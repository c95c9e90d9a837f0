-- Render documents to markup, parse them back into trees, and keep the latest in a cache.
local function build(depth, seed)
  local node = {tag = "t" .. seed % 23, text = string.rep("x", seed % 60) .. seed}
  for i = 1, depth > 0 and 2 + seed % 3 or 0 do
    node[i] = build(depth - 1, (seed * 31 + i) % 100003)
  end
  return node
end

local function render(node)
  local parts = {"<" .. node.tag .. ">", node.text}
  for _, child in ipairs(node) do
    parts[#parts + 1] = render(child)
  end
  return table.concat(parts) .. "</" .. node.tag .. ">"
end

local function parse(markup)
  local open, count = {{}}, 0
  for slash, tag, text in markup:gmatch("<(/?)(%w+)>([^<]*)") do
    if slash == "/" then
      local done = table.remove(open)
      table.insert(open[#open], done)
    else
      open[#open + 1], count = {tag = tag, text = text}, count + 1
    end
  end
  return open[1][1], count
end

local cache, nodes, bytes = {}, 0, 0
for page = 1, tonumber(arg[1]) do
  local markup = render(build(5, page))
  local tree, count = parse(markup)
  cache[page * 7 % 200], nodes, bytes = tree, nodes + count, bytes + #markup
end
print(nodes, bytes)
