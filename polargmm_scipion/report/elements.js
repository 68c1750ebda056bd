// The run's data, and helpers that build the page. Text only ever enters it as text nodes.

const byId = (id) => document.getElementById(id);
const run = JSON.parse(byId("data").textContent);

function filled(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}

function html(tag, attributes = {}, ...children) {
  return filled(document.createElement(tag), attributes, children);
}

function svg(tag, attributes = {}, ...children) {
  return filled(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
}

function button(label, action, attributes = {}) {
  const node = html("button", attributes, ...[label].flat());
  node.addEventListener("click", action);
  return node;
}

function note(node, words, alert = false) {
  node.textContent = words;
  node.classList.toggle("alert", alert);
}

async function copy(source, control) {
  getSelection().selectAllChildren(source);
  let copied = true;
  try {
    await navigator.clipboard.writeText(source.textContent);
  } catch {
    copied = document.execCommand("copy"); // a page served over plain HTTP has no clipboard
  }
  if (copied) getSelection().removeAllRanges();
  control.textContent = copied ? "Copied" : "Ctrl+C";
  setTimeout(() => (control.textContent = "Copy"), 1500);
}

const grouped = new Intl.NumberFormat("en-US").format;
const counted = (count, one, many) => `${grouped(count)} ${count === 1 ? one : many}`;
const measured = (value, unit) => (value === null ? "–" : value.toFixed(1) + unit);
const capitalised = (word) => word[0].toUpperCase() + word.slice(1);

/** Return a Map from each key to its items, in the order of their first appearance. */
function groupBy(items, keyOf) {
  const groups = new Map();
  for (const item of items) {
    const key = keyOf(item);
    if (!groups.has(key)) groups.set(key, []);
    groups.get(key).push(item);
  }
  return groups;
}
