// The controls that change many classes at once, and what the choice does to the views.

const distinct = (values) =>
  [...new Set(values)].filter((value) => value !== null).sort((a, b) => a - b);

/** Reads 0,97 as 0.97. */
const decimal = (text) =>
  /^(\d+[.,]?\d*|[.,]\d+)$/.test(text) ? Number(text.replace(",", ".")) : NaN;

/**
 * A slider's `steps` grow stricter, from no limit. `read` takes what was typed to NaN or a number,
 * which it makes as coarse as the figures on the tiles, so that both tell the same.
 */
const FRACTION_LIMIT = {
  steps: Array.from({ length: SCORE_STEPS }, (_, step) => (step + 1) / SCORE_STEPS),
  read: (text) => [0, ...FRACTION_LIMIT.steps].find((step) => step >= decimal(text)) ?? NaN,
  advice: "Give a number from 0 to 1.",
};
const LIMITS = {
  score: { label: "Grade ≥", ...FRACTION_LIMIT },
  size: {
    label: "Particles ≥",
    steps: distinct(run.classes.map((item) => item.size || null)),
    read: (text) =>
      /^(\d+|\d{1,3}([, ]\d{3})+)$/.test(text) ? Number(text.replace(/\D/g, "")) : NaN,
    advice: "Give a whole number of particles.",
  },
  resolution: {
    label: "Resolution (Å) ≤",
    steps: distinct(run.classes.map((item) => item.resolution)).reverse(),
    read: (text) => Math.floor(decimal(text) * 10 + 1e-9) / 10,
    advice: "Give a resolution in Å, such as 12.5.",
  },
};

function addSelectButtons(choice, gallery) {
  const actions = {
    all: () => choice.all(gallery.shown),
    none: () => choice.none(gallery.shown),
    invert: () => choice.click(gallery.shown, (item) => !choice.has(item)),
    undo: () => choice.undo(),
    redo: () => choice.redo(),
    reset: () => choice.reset(),
    unfold: ({ target }) =>
      target.setAttribute("aria-pressed", document.body.classList.toggle("unfolded")),
  };
  for (const [id, action] of Object.entries(actions)) byId(id).addEventListener("click", action);
  choice.watch(() => {
    byId("undo").disabled = !choice.canUndo;
    byId("redo").disabled = !choice.canRedo;
    const changed = run.classes.filter((item) => item.recommended !== choice.has(item));
    const dropped = changed.filter((item) => item.recommended).length;
    const changes = `Classes: ${grouped(changed.length - dropped)} added, ${grouped(dropped)} dropped.`;
    note(byId("changes"), changed.length ? changes : "The classes are as recommended.");
    byId("foreign").hidden = !choice.foreign;
  });
}

/** Put a threshold into the note's section, before the note. `explain` gives that its words. */
function addLimit(choice, name, { label, steps, read, advice }, remark, explain) {
  const field = html("input", {
    id: `limit-${name}`,
    inputmode: "decimal",
    placeholder: "any",
    autocomplete: "off",
  });
  const slider = html("input", { type: "range", min: 0, max: steps.length, "aria-label": label });
  const caption = html("label", { for: field.id }, label);
  remark.before(html("div", { class: "limit" }, caption, field, slider));

  const show = () => {
    const value = choice.limits[name];
    const isWithin = (step) => (name === "resolution" ? step >= value : step <= value);
    slider.value = value === null ? 0 : steps.filter(isWithin).length;
    field.value = field.defaultValue = value ?? "";
    slider.setAttribute("aria-valuetext", value ?? "any");
    field.removeAttribute("aria-invalid");
    note(remark, explain());
  };
  choice.watch(show);
  slider.addEventListener("input", () => choice.limit(name, steps[slider.value - 1] ?? null));
  slider.addEventListener("change", () => choice.endDrag());
  field.addEventListener("change", () => {
    const text = field.value.trim();
    const value = text ? read(text) : null;
    if (Number.isNaN(value)) {
      field.setAttribute("aria-invalid", true);
      note(remark, advice, true);
    } else {
      choice.limit(name, value);
      choice.endDrag();
      show();
    }
  });
}

/** Say which classes the thresholds spare, beside a button that ends that. */
function addPins(choice) {
  byId("unpin").addEventListener("click", () => choice.unpin(run.classes));
  choice.watch(() => {
    byId("pins").hidden = !choice.pinned.length;
    byId("pins-note").textContent = `They spare the pinned ${named(choice.pinned)}.`;
  });
}

/** Return a bar for each view, filled as far as it is selected. `views` has the classes of each. */
function viewBars(choice, views) {
  const most = Math.max(...[...views.values()].map(particlesIn));
  const bars = [...views].map(([view, classes]) => {
    const size = particlesIn(classes);
    const fill = html("div");
    choice.watch(() => (fill.style.height = `${(100 * choice.particles(classes)) / size}%`));
    const title = `View ${view}: ${listed(idsOf(classes))}`;
    return html("div", { title, style: `height: ${(100 * size) / most}%` }, fill);
  });
  const row = html("div", { class: "view-bars", "aria-hidden": true }, ...bars);
  row.classList.toggle("spaced", views.size <= 32);
  return row;
}

/** The bars of each molecule's recommended views, and a word on any view that is lost. */
function addViews(choice) {
  const inViews = run.classes
    .filter((item) => item.view && item.size)
    .sort((a, b) => a.molecule - b.molecule || a.view - b.view);
  const viewsOf = (classes) => groupBy(classes, (item) => item.view);
  const molecules = groupBy(inViews, (item) => item.molecule);
  for (const [molecule, classes] of molecules) {
    const name = molecules.size > 1 ? html("h3", {}, `Molecule ${molecule}`) : "";
    byId("views").append(html("div", {}, name, viewBars(choice, viewsOf(classes))));
  }
  const views = [...viewsOf(inViews).values()];
  byId("views").hidden = views.length < 2;
  choice.watch(() => {
    const lost = views.filter((classes) => !choice.particles(classes));
    const words = lost.length
      ? `${counted(lost.length, "view is", "views are")} left out (${named(lost.flat())}).`
      : "No view is left out.";
    note(byId("lost-views"), words, lost.length > 0);
  });
}

function addSidebar(choice, gallery) {
  addSelectButtons(choice, gallery);
  const explain = () =>
    choice.held.length ? `They hold back ${named(choice.held)}.` : "They only drop classes.";
  for (const [name, limit] of Object.entries(LIMITS))
    addLimit(choice, name, limit, byId("limits-note"), explain);
  addPins(choice);
  addViews(choice);
}
