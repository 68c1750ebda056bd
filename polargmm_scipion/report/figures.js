// What the parts of the page show of a class.

const particlesIn = (classes) => classes.reduce((sum, item) => sum + item.size, 0);
const SCORE_STEPS = 100;

/** Only all is 100%, and only nothing 0%. */
function shareOf(count, decimals) {
  const share = (100 * count) / run.picks;
  const isExtreme = (share > 0 && share < 1) || (share > 99 && share < 100);
  return `${isExtreme ? Math.min(Math.max(share, 0.1), 99.9).toFixed(1) : share.toFixed(decimals)}%`;
}

/** The figures of a class, for its large view and the table: a field, and how to word its value. */
const FIGURES = {
  Particles: ["size", grouped],
  Share: ["size", (size) => shareOf(size, 1)],
  ...(run.classes.some((item) => item.duplicates) && {
    "Duplicates left out": ["duplicates", grouped],
  }),
  Resolution: ["resolution", (value) => measured(value, " Å")],
  "Angular accuracy": ["angularAccuracy", (value) => measured(value, "°")],
  "Shift accuracy": ["shiftAccuracy", (value) => measured(value, " Å")],
  Grade: ["grade", (grade) => grade.toFixed(2)],
  Molecule: ["molecule", (number) => String(number || "–")],
  View: ["view", (number) => String(number || "–")],
};

/** Return a class's picture; `kind` is "average" or "spectrum". */
function picture(item, kind) {
  const style = `--background: ${item.background}`;
  return html("img", { class: kind, style, alt: "", draggable: false, src: item[kind] });
}

const badge = (verdict) => html("span", { class: `badge ${verdict}` });
const small = (words) => html("small", {}, words);
const captionLine = (...sides) =>
  html("p", {}, ...sides.map((side) => html("span", {}, ...[side].flat())));
