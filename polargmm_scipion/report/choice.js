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

function passes(item, { score: grade, size, resolution }) {
  const sharp = resolution === null || (item.resolution ?? Infinity) <= resolution;
  return item.grade >= (grade ?? 0) && item.size >= (size ?? 0) && sharp;
}

const idsOf = (classes) => classes.map((item) => item.id);
const withMembers = (classes) => classes.filter((item) => item.size);

/**
 * The one rule: thresholds only ever drop classes, and never one that a click has pinned. So the
 * selection is the classes that were `clicked`, and those `offered` that meet the `limits`, of
 * which null sets none. As in `--min-score`, the limit `score` is on the grade. The gallery in
 * Scipion has the same rule, in viewers/marks.py.
 *
 * A state is never changed, only replaced. Browsers store it, so its fields keep their names.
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
      this.#future = [];
      this.#enter(JSON.parse(newValue), true);
    });
  }

  get classes() {
    return [...this.#selected];
  }
  get limits() {
    return this.#state.limits;
  }
  /** The classes that no threshold drops. */
  get pinned() {
    const clicked = new Set(this.#state.clicked);
    return this.classes.filter((item) => clicked.has(item.id));
  }
  /** The classes that only the thresholds keep out. */
  get held() {
    const offered = new Set(this.#state.offered);
    return run.classes.filter((item) => offered.has(item.id) && !this.has(item));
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

  /** Select and pin those of these classes that are `wanted`, and drop the others. */
  click(classes, wanted) {
    const dropped = new Set(idsOf(classes.filter((item) => !wanted(item))));
    const stays = (id) => !dropped.has(id);
    const clicked = new Set([...this.#state.clicked, ...idsOf(withMembers(classes))]);
    this.#change({
      offered: this.#state.offered.filter(stays),
      clicked: [...clicked].filter(stays),
    });
  }

  /** Select those of these classes that meet the thresholds, now or after these have moved. */
  all(classes) {
    const offered = new Set([...this.#state.offered, ...idsOf(withMembers(classes))]);
    this.#change({ offered: [...offered] });
  }

  none(classes) {
    this.click(classes, () => false);
  }

  /** Leave it to the thresholds whether those of these classes that are pinned stay. */
  unpin(classes) {
    const these = new Set(idsOf(this.pinned.filter((item) => classes.includes(item))));
    this.#change({
      offered: [...new Set([...this.#state.offered, ...these])],
      clicked: this.#state.clicked.filter((id) => !these.has(id)),
    });
  }

  /** Move a threshold. The moves of one drag, up to `endDrag`, are undone together. */
  limit(name, value) {
    const limits = { ...this.limits, [name]: value };
    if (this.#change({ limits }, this.#dragging)) this.#dragging = true;
  }

  endDrag() {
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
    this.endDrag();
    this.foreign = foreign;
    this.#state = state;
    this.#selected = new Set(run.classes.filter((item) => item.size > 0 && wanted(item)));
    for (const listener of this.#listeners) listener();
  }
}
