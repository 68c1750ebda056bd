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

const grouped = new Intl.NumberFormat("en-US").format;
const counted = (count, one, many) => `${grouped(count)} ${count === 1 ? one : many}`;
const measured = (value, unit) => (value === null ? "–" : value.toFixed(1) + unit);
const capitalised = (word) => word[0].toUpperCase() + word.slice(1);
const particlesIn = (classes) => classes.reduce((sum, item) => sum + item.size, 0);
const allParticles = particlesIn(run.classes);
const shareOf = (count, decimals) => `${((100 * count) / (allParticles || 1)).toFixed(decimals)}%`;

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

/** The figures of a class, as its large view and the table word them. */
const FIGURES = {
  Particles: (item) => grouped(item.size),
  Share: (item) => shareOf(item.size, 1),
  ...(run.classes.some((item) => item.duplicates) && {
    "Duplicates left out": (item) => grouped(item.duplicates),
  }),
  Resolution: (item) => measured(item.resolution, " Å"),
  "Angular accuracy": (item) => measured(item.angularAccuracy, "°"),
  "Shift accuracy": (item) => measured(item.shiftAccuracy, " Å"),
  Score: (item) => item.score.toFixed(2),
  Molecule: (item) => String(item.molecule || "–"),
  View: (item) => String(item.view || "–"),
};

/** Return a class's picture; `kind` is "average" or "spectrum". */
function picture(item, kind) {
  const style = `--background: ${item.background}`;
  return html("img", { class: kind, style, alt: "", draggable: false, src: item[kind] });
}

const badge = (verdict) => html("span", { class: `badge ${verdict}` });
const captionLine = (left, right) => html("p", {}, html("span", {}, left), html("span", {}, right));
