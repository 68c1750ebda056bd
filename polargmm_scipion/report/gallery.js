// The tiles: how they are filtered, grouped, sorted and shown, and how clicks and keys reach them.

const VERDICTS = ["keep", "unsure", "junk"];
const LAST = Number.MAX_SAFE_INTEGER;

/** Each takes a class to its group's rank and heading. */
const GROUPINGS = {
  molecule: ({ molecule, verdict }) =>
    molecule
      ? [molecule, `Molecule ${molecule}`]
      : verdict === "junk"
        ? [LAST, "Junk"]
        : [LAST - 1, "No molecule"],
  verdict: ({ verdict }) => [["unsure", "keep", "junk"].indexOf(verdict), capitalised(verdict)],
  view: ({ view }) => (view ? [view, `View ${view}`] : [LAST, "No view: junk, or no signal"]),
  none: () => [0, "All classes"],
};

/** The words on a tile, and their explanation, for the states that a tick does not tell. */
const TAGS = {
  pinned: ["pinned", "No threshold drops this class. Click here, or press R, to unpin it."],
  held: ["held back", "Only a threshold keeps this class out."],
};

/** Each takes a class to a key, least first. */
const SORTINGS = {
  verdict: (item) => VERDICTS.indexOf(item.verdict) - item.size / (run.picks + 1),
  size: (item) => -item.size,
  grade: (item) => -item.grade,
  resolution: (item) => item.resolution ?? LAST,
  view: (item) => item.view || LAST,
  number: (item) => item.id,
};

const COMPACT_BELOW = 112; // pixels; a smaller tile has room for one line of text
const LABELLED_FROM = 136; // pixels; a smaller tile has no room to name its figures

class Gallery {
  /** The classes that are shown, in their order. */
  shown = [];
  /** The class that the keys act on. */
  current = null;
  #groups = [];
  #tiles = new Map(run.classes.map((item) => [item, this.#tile(item)]));

  /** `open` shows a class large, and `restyled` is called when the pictures change. */
  constructor(choice, open, restyled) {
    Object.assign(this, { choice, open, restyled });
    const tile = run.classes.length > 300 ? 80 : run.classes.length > 40 ? 112 : LABELLED_FROM;
    const defaults = { group: "molecule", sort: "verdict", tile, contrast: 1, spectra: false };
    this.look = { ...defaults, ...stored.read("gallery"), filter: "all" };
    this.#addControls();
    this.#listen();
    this.#arrange();
    this.#style();
    choice.watch(() => this.#mark());
  }

  change(look) {
    Object.assign(this.look, look);
    stored.write("gallery", this.look);
    if ("filter" in look || "group" in look || "sort" in look) this.#arrange();
    this.#style();
    this.#mark();
    if ("spectra" in look) this.restyled();
  }

  resize(pixels) {
    const { min, max } = byId("tile-size");
    this.change({ tile: Math.min(Math.max(this.look.tile + pixels, min), max) });
  }

  /** Make a class the current one. `focus` also scrolls to it. */
  goTo(item, focus = true) {
    if (!this.shown.includes(item)) this.change({ filter: "all" });
    this.#tiles.get(this.current)?.setAttribute("tabindex", -1);
    this.current = item;
    const tile = this.#tiles.get(item);
    tile.setAttribute("tabindex", 0);
    if (focus) {
      tile.focus({ preventScroll: true });
      tile.scrollIntoView({ block: "nearest" });
    }
  }

  toggle(item) {
    const wanted = !this.choice.has(item);
    this.choice.click([item], () => wanted);
  }

  /** Give the classes from the current one to `item` the state of the current one. */
  extend(item) {
    const ends = [this.shown.indexOf(this.current), this.shown.indexOf(item)];
    const wanted = this.choice.has(this.current);
    this.choice.click(this.shown.slice(Math.min(...ends), Math.max(...ends) + 1), () => wanted);
  }

  /** Handle an arrow, Home or End. The first press only shows where the keys are. */
  move(key, extending) {
    const started = this.#tiles.get(this.current) === document.activeElement;
    const target = started || !key.startsWith("Arrow") ? this.neighbour(key) : this.current;
    if (extending) this.extend(target);
    this.goTo(target);
  }

  /** Return the class that a key leads to from the current one. */
  neighbour(key) {
    const at = this.shown.indexOf(this.current);
    const places = { ArrowLeft: at - 1, ArrowRight: at + 1, Home: 0, End: this.shown.length - 1 };
    if (key in places) return this.shown[places[key]] ?? this.current;
    const rows = this.#rows();
    const row = rows.findIndex((classes) => classes.includes(this.current));
    const next = rows[row + (key === "ArrowDown" ? 1 : -1)] ?? rows[row];
    return next[Math.min(rows[row].indexOf(this.current), next.length - 1)];
  }

  nextUnsure() {
    const isUnsure = (item) => item.verdict === "unsure";
    const after = this.shown.slice(this.shown.indexOf(this.current) + 1);
    return (
      after.find(isUnsure) ??
      this.shown.find(isUnsure) ??
      run.classes.find(isUnsure) ??
      this.current
    );
  }

  #rows() {
    const columns = getComputedStyle(this.#groups[0].grid).gridTemplateColumns.split(" ").length;
    const rowsOf = ({ classes }) =>
      [...groupBy(classes.keys(), (at) => Math.floor(at / columns)).values()].map((places) =>
        places.map((at) => classes[at]),
      );
    return this.#groups.flatMap(rowsOf);
  }

  #tile(item) {
    const figures = [counted(item.size, "particle", "particles"), measured(item.resolution, " Å")];
    const attributes = {
      class: `tile ${item.verdict}`,
      "data-class": item.id,
      role: "option",
      tabindex: -1,
      "aria-disabled": item.size === 0,
      title:
        `Class ${item.id}: ${figures.join(", ")}, grade ${item.grade.toFixed(2)}\n` +
        `${capitalised(item.verdict)}: ${item.reason}`,
    };
    return html(
      "div",
      attributes,
      picture(item, "average"),
      html("span", { class: "tick" }),
      badge(item.verdict),
      html("span", { class: "open", title: "Open (Enter, or right click)", "aria-hidden": true }),
      captionLine(`#${item.id}`, [grouped(item.size), small(" particles")]),
      captionLine(measured(item.resolution, " Å"), [small("grade "), item.grade.toFixed(2)]),
      html("p", { class: "reason" }, item.reason),
      html("span", { class: "tag" }),
    );
  }

  #addControls() {
    for (const [name, options] of [
      ["group", GROUPINGS],
      ["sort", SORTINGS],
    ]) {
      byId(name).append(...Object.keys(options).map((option) => html("option", {}, option)));
      byId(name).addEventListener("change", ({ target }) => this.change({ [name]: target.value }));
    }
    byId("tile-size").addEventListener("input", ({ target }) =>
      this.change({ tile: +target.value }),
    );
    byId("contrast").addEventListener("input", ({ target }) =>
      this.change({ contrast: +target.value }),
    );
    byId("spectra").addEventListener("change", ({ target }) =>
      this.change({ spectra: target.checked }),
    );
    for (const filter of ["all", ...VERDICTS]) {
      const count = this.#passing(filter).length;
      const label = [
        filter === "all" ? "" : badge(filter),
        `${capitalised(filter)} ${grouped(count)}`,
      ];
      const attributes = { "data-filter": filter, ...(count === 0 && { disabled: "" }) };
      byId("filters").append(button(label, () => this.change({ filter }), attributes));
    }
  }

  #listen() {
    const on = (type, action) =>
      byId("gallery").addEventListener(type, (event) => {
        const tile = event.target.closest("[data-class]");
        if (tile) action(run.classes[tile.dataset.class - 1], event);
      });
    on("click", (item, event) => {
      if (event.target.matches(".open")) return this.open(item);
      if (event.target.matches("[data-state=pinned] > .tag")) this.choice.unpin([item]);
      else if (event.shiftKey) this.extend(item);
      else this.toggle(item);
      this.goTo(item, event.shiftKey);
    });
    // A range starts at the current class, so the press must not move the focus yet.
    on("mousedown", (_, event) => event.shiftKey && event.preventDefault());
    on("contextmenu", (item, event) => {
      event.preventDefault();
      this.open(item);
    });
    on("focusin", (item) => this.goTo(item, false));
  }

  #passing(filter) {
    return run.classes.filter((item) => filter === "all" || item.verdict === filter);
  }

  #arrange() {
    const [groupOf, keyOf] = [GROUPINGS[this.look.group], SORTINGS[this.look.sort]];
    const order = (a, b) => groupOf(a)[0] - groupOf(b)[0] || keyOf(a) - keyOf(b);
    this.shown = this.#passing(this.look.filter).sort(order);
    this.#groups = [...groupBy(this.shown, (item) => groupOf(item)[1])].map((group) =>
      this.#group(...group),
    );
    byId("gallery").replaceChildren(...this.#groups.map((group) => group.section));
    this.goTo(this.shown.includes(this.current) ? this.current : this.shown[0], false);
  }

  #group(name, classes) {
    const count = html("p", { class: "note" });
    const setter = (which) =>
      button(which, () => this.choice[which](classes), {
        "aria-label": `Select ${which} of ${name}`,
      });
    const heading = [html("h2", {}, name), count, setter("all"), setter("none")];
    const role = { role: "listbox", "aria-multiselectable": true, "aria-label": name };
    const grid = html(
      "div",
      { class: "tiles", ...role },
      ...classes.map((item) => this.#tiles.get(item)),
    );
    const section = html(
      "section",
      { class: "group" },
      html("div", { class: "heading" }, ...heading),
      grid,
    );
    return { classes, count, grid, section };
  }

  #style() {
    const { filter, group, sort, tile, contrast, spectra } = this.look;
    for (const [id, value] of Object.entries({ group, sort, contrast, "tile-size": tile }))
      byId(id).value = value;
    byId("spectra").checked = spectra;
    for (const chip of byId("filters").children)
      chip.setAttribute("aria-pressed", chip.dataset.filter === filter);
    document.body.style.setProperty("--contrast", contrast);
    byId("gallery").style.setProperty("--tile", `${tile}px`);
    byId("gallery").classList.toggle("compact", tile < COMPACT_BELOW);
    byId("gallery").classList.toggle("labelled", tile >= LABELLED_FROM);
    const kind = spectra ? "spectrum" : "average";
    for (const [item, { firstChild: image }] of this.#tiles) {
      if (image.className !== kind) image.replaceWith(picture(item, kind));
    }
  }

  #mark() {
    const pinned = new Set(this.choice.pinned);
    const held = new Set(this.choice.held);
    for (const [item, tile] of this.#tiles) {
      let state = this.choice.has(item) ? "selected" : "dropped";
      if (pinned.has(item)) state = "pinned";
      if (held.has(item)) state = "held";
      if (tile.dataset.state === state) continue;
      tile.dataset.state = state;
      tile.setAttribute("aria-selected", this.choice.has(item));
      tile.classList.toggle("selected", this.choice.has(item));
      const [words, title] = TAGS[state] ?? ["", ""];
      Object.assign(tile.querySelector(".tag"), { textContent: words, title });
    }
    for (const { classes, count } of this.#groups) {
      const chosen = classes.filter((item) => this.choice.has(item));
      const heldBack = classes.filter((item) => held.has(item));
      count.textContent =
        `${grouped(chosen.length)} of ${counted(classes.length, "class", "classes")} selected, ` +
        `${grouped(this.choice.particles(classes))} of ${counted(particlesIn(classes), "particle", "particles")}`;
      if (heldBack.length)
        count.append(". ", html("b", {}, `The thresholds hold back ${named(heldBack)}.`));
    }
  }
}
