// What is selected, with undo. The browser keeps it over a reload, and the same in every tab.

/** Browsers may refuse a file its storage; the tab's history then still outlasts a reload. */
const stored = {
  read(name) {
    const key = `${run.key}-${name}`;
    try {
      return JSON.parse(localStorage.getItem(key)) ?? history.state?.[key];
    } catch {
      return history.state?.[key];
    }
  },
  write(name, value) {
    const key = `${run.key}-${name}`;
    try {
      localStorage.setItem(key, JSON.stringify(value));
    } catch {
      history.replaceState({ ...history.state, [key]: value }, "");
    }
  },
};

function passes(item, { score, size, resolution }) {
  const sharp = resolution === null || (item.resolution ?? Infinity) <= resolution;
  return item.score >= (score ?? 0) && item.size >= (size ?? 0) && sharp;
}

const idsOf = (classes) => classes.map((item) => item.id);

/**
 * The one rule: thresholds only ever drop classes, and never one that was selected by a click.
 * So the selection is the classes that were `clicked`, and those `offered` that meet the `limits`,
 * of which null sets none. A state is never changed, only replaced.
 */
class Choice {
  static recommended = {
    offered: idsOf(run.classes.filter((item) => item.recommended)),
    clicked: [],
    limits: { score: null, size: null, resolution: null, particle: run.cut },
  };

  /** Whether the last change was made in another tab. */
  foreign = false;
  #past = [];
  #future = [];
  #listeners = [];
  #dragging = false;
  #state;
  #selected;

  constructor() {
    this.#enter(stored.read("selection") ?? Choice.recommended);
    addEventListener("storage", ({ key, newValue }) => {
      if (key !== `${run.key}-selection` || !newValue) return;
      this.#past.push(this.#state);
      this.#enter(JSON.parse(newValue), true);
    });
  }

  get classes() {
    return [...this.#selected];
  }
  get limits() {
    return this.#state.limits;
  }
  /** The classes that only the thresholds keep out. */
  get held() {
    return this.#state.offered.map((id) => run.classes[id - 1]).filter((item) => !this.has(item));
  }
  get canUndo() {
    return this.#past.length > 0;
  }
  get canRedo() {
    return this.#future.length > 0;
  }

  has(item) {
    return this.#selected.has(item);
  }

  /** Count the particles that the command writes of these classes, or those that reach `score`. */
  particles(classes, score = 0) {
    const kept = (item) => {
      const least = Math.max(score, item.recommended ? this.limits.particle : 0);
      return this.has(item) ? item.reaching[Math.round(least * SCORE_STEPS)] : 0;
    };
    return classes.reduce((sum, item) => sum + kept(item), 0);
  }

  /** Call `listener` now, and after each change. */
  watch(listener) {
    this.#listeners.push(listener);
    listener();
  }

  /** Select those of these classes that are `wanted`, whatever the thresholds; drop the others. */
  click(classes, wanted) {
    const dropped = new Set(idsOf(classes.filter((item) => !wanted(item))));
    const stays = (id) => !dropped.has(id);
    const clicked = new Set([...this.#state.clicked, ...idsOf(classes)]);
    this.#change({
      offered: this.#state.offered.filter(stays),
      clicked: [...clicked].filter(stays),
    });
  }

  /** Select those of these classes that meet the thresholds, now or after these have moved. */
  all(classes) {
    const offered = new Set([
      ...this.#state.offered,
      ...idsOf(classes.filter((item) => item.size)),
    ]);
    this.#change({ offered: [...offered] });
  }

  none(classes) {
    this.click(classes, () => false);
  }

  /** Move a threshold. The moves of one drag, up to `release`, are undone together. */
  limit(name, value) {
    const limits = { ...this.limits, [name]: value };
    if (this.#change({ limits }, this.#dragging)) this.#dragging = true;
  }

  release() {
    this.#dragging = false;
  }

  reset() {
    this.#change(Choice.recommended);
  }

  undo() {
    this.#travel(this.#past, this.#future);
  }

  redo() {
    this.#travel(this.#future, this.#past);
  }

  /** Return whether anything changed. `amending` adds no step to undo. */
  #change(changes, amending = false) {
    const state = { ...this.#state, ...changes };
    if (JSON.stringify(state) === JSON.stringify(this.#state)) return false;
    if (!amending) this.#past.push(this.#state);
    this.#future = [];
    this.#keep(state);
    return true;
  }

  #travel(from, to) {
    if (!from.length) return;
    to.push(this.#state);
    this.#keep(from.pop());
  }

  #keep(state) {
    stored.write("selection", state);
    this.#enter(state);
  }

  #enter(state, foreign = false) {
    const [offered, clicked] = [new Set(state.offered), new Set(state.clicked)];
    const wanted = (item) =>
      clicked.has(item.id) || (offered.has(item.id) && passes(item, state.limits));
    this.release();
    this.foreign = foreign;
    this.#state = state;
    this.#selected = new Set(run.classes.filter((item) => item.size > 0 && wanted(item)));
    for (const listener of this.#listeners) listener();
  }
}
