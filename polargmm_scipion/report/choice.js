// Which classes are selected, with undo. It is kept in the browser, and so survives a reload.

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

/** The thresholds that give the recommendation. null sets none. */
const RECOMMENDED_LIMITS = { score: 0.5, size: null, resolution: null };
const NO_LIMITS = { score: null, size: null, resolution: null };

function passes(item, { score, size, resolution }) {
  const sharp = resolution === null || (item.resolution ?? Infinity) <= resolution;
  return item.score >= (score ?? 0) && item.size >= (size ?? 0) && sharp;
}

const idsOf = (classes) => classes.map((item) => item.id);

/**
 * A state is never changed, only replaced: `ids` are selected, and `pinned` were set by hand, so
 * that the `limits` leave them alone. An empty class is never selected.
 */
class Choice {
  static recommended = {
    ids: idsOf(run.classes.filter((item) => item.recommended)),
    pinned: [],
    limits: RECOMMENDED_LIMITS,
  };

  #past = [];
  #future = [];
  #listeners = [];
  #dragging = false;
  #state;
  #selected;

  constructor() {
    this.#enter({ ...Choice.recommended, ...stored.read("choice") });
  }

  get ids() {
    return this.#state.ids;
  }
  get limits() {
    return this.#state.limits;
  }
  get pinned() {
    return this.#state.pinned;
  }
  get canUndo() {
    return this.#past.length > 0;
  }
  get canRedo() {
    return this.#future.length > 0;
  }

  has(item) {
    return this.#selected.has(item.id);
  }

  /** Call `listener` now, and after each change. */
  watch(listener) {
    this.#listeners.push(listener);
    listener();
  }

  /** Select or drop some classes by hand. `wanted` is true, false or a function of a class. */
  set(classes, wanted) {
    const ids = new Set(idsOf(classes));
    const decide = typeof wanted === "function" ? wanted : () => wanted;
    // A choice that covers every class is a fresh start, after which the thresholds work on all.
    const fresh = ids.size === run.classes.length;
    const rest = fresh
      ? { pinned: [], limits: NO_LIMITS }
      : { pinned: [...new Set([...this.pinned, ...ids])] };
    this.#change((item) => (ids.has(item.id) ? decide(item) : this.has(item)), rest);
  }

  /** Move a threshold. The moves of one drag, up to `release`, are undone together. */
  limit(name, value) {
    const [limits, pinned] = [{ ...this.limits, [name]: value }, new Set(this.pinned)];
    const wanted = (item) => (pinned.has(item.id) ? this.has(item) : passes(item, limits));
    if (this.#change(wanted, { limits }, this.#dragging)) this.#dragging = true;
  }

  release() {
    this.#dragging = false;
  }

  reset() {
    this.#change((item) => item.recommended, { pinned: [], limits: RECOMMENDED_LIMITS });
  }

  undo() {
    this.#travel(this.#past, this.#future);
  }

  redo() {
    this.#travel(this.#future, this.#past);
  }

  /** Return whether anything changed. `amending` adds no step to undo. */
  #change(wanted, rest, amending = false) {
    const ids = idsOf(run.classes.filter((item) => item.size > 0 && wanted(item)));
    const state = { ...this.#state, ...rest, ids };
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
    this.release();
    stored.write("choice", state);
    this.#enter(state);
  }

  #enter(state) {
    this.#state = state;
    this.#selected = new Set(state.ids);
    for (const listener of this.#listeners) listener();
  }
}
