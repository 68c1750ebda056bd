// Join the parts, and route the keys.

const choice = new Choice();
const gallery = new Gallery(
  choice,
  (item) => detail.open(item),
  () => detail.draw(),
);
const detail = new Detail(choice, gallery);
addSidebar(choice, gallery);
addFooter(choice);
addParticles(choice);

const PAGES = { diagnostics: drawDiagnostics, table: addTable(choice) };
const MOVES = ["ArrowLeft", "ArrowRight", "ArrowUp", "ArrowDown", "Home", "End"];
const SIDEWAYS = ["ArrowLeft", "ArrowRight"];
const TILE_STEP = 16; // pixels

function showPage(name) {
  detail.close();
  PAGES[name]?.();
  for (const tab of document.querySelectorAll("[data-page]")) {
    tab.setAttribute("aria-pressed", tab.dataset.page === name);
    byId(tab.dataset.page).hidden = tab.dataset.page !== name;
  }
}

function closePopovers(except = null) {
  for (const popover of document.querySelectorAll(".popover[open]"))
    popover.open = popover.contains(except);
}

/** In a threshold's field, what was typed and not yet entered is the last step to undo. */
function undo(target) {
  if (target.matches(".limit :not([type])") && target.value !== target.defaultValue)
    target.value = target.defaultValue;
  else choice.undo();
}

/** Return what a key does, or undefined to leave it to the browser. */
function actionFor({ key, target, ctrlKey, metaKey, altKey, shiftKey }) {
  if (key === "Escape")
    return document.querySelector(".popover[open]") ? closePopovers : () => detail.close();
  if (altKey || target.matches("#paths input")) return undefined;
  const onClasses = !byId("classes").hidden && !target.matches("input:not([type])");
  if (ctrlKey || metaKey) {
    return {
      a: onClasses && !detail.isOpen ? () => choice.all(gallery.shown) : undefined,
      y: () => choice.redo(),
      z: () => (shiftKey ? choice.redo() : undo(target)),
    }[key.toLowerCase()];
  }
  const visit = (item) => (detail.isOpen ? detail.open(item) : gallery.goTo(item));
  if (!onClasses || target.matches("select")) return undefined;
  if (MOVES.includes(key) && !target.matches("[type=range]")) {
    if (!detail.isOpen) return () => gallery.move(key, shiftKey);
    if (!SIDEWAYS.includes(key)) return undefined; // the browser scrolls the open class
    return () => visit(gallery.neighbour(key));
  }
  const onClass = target.matches("[data-class], #detail");
  return {
    " ": onClass ? () => gallery.toggle(gallery.current) : undefined,
    enter: onClass
      ? () => (detail.isOpen ? detail.close() : detail.open(gallery.current))
      : undefined,
    r: onClass ? () => choice.unpin([gallery.current]) : undefined,
    u: () => visit(gallery.nextUnsure()),
    p: () => gallery.change({ spectra: !gallery.look.spectra }),
    "+": () => gallery.resize(TILE_STEP),
    "=": () => gallery.resize(TILE_STEP),
    "-": () => gallery.resize(-TILE_STEP),
    "?": () => byId("help").toggleAttribute("open"),
  }[key.toLowerCase()];
}

document.addEventListener("keydown", (event) => {
  const action = actionFor(event);
  if (!action) return;
  event.preventDefault();
  action();
});
document.addEventListener("pointerdown", ({ target }) => closePopovers(target));
for (const tab of document.querySelectorAll("[data-page]"))
  tab.addEventListener("click", () => showPage(tab.dataset.page));
