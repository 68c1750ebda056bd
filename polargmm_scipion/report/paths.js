// The run folder that the command names, and the file that it writes.

const DEFAULT_OUT = "chosen.star";

/**
 * Call `found` with the page's folder if the run has moved there. A page that was copied alone goes
 * on naming the run's folder. A browser lets a page read no file beside it, but does show it a
 * picture, so classes.png tells the two apart. If that is another run's, `--run-id` notices.
 */
function findMovedRun(found) {
  if (location.protocol !== "file:" || location.host || !location.pathname.endsWith("/report.html"))
    return;
  let folder;
  try {
    folder = decodeURIComponent(location.pathname.replace(/\/[^/]*$/, "")) || "/";
  } catch {
    return; // its name is not UTF-8
  }
  const onWindows = /^\/[A-Z]:/i.test(folder); // where the command does not run
  if (folder === run.folder || onWindows) return;
  const sibling = new Image();
  sibling.addEventListener("load", () => found(folder));
  sibling.src = "classes.png";
}

/** Spell a path without `.`, `..` and needless slashes, so that two can be compared. */
function normalised(path) {
  const parts = [];
  for (const part of path.split("/")) {
    if (part === "..") parts.pop();
    else if (part && part !== ".") parts.push(part);
  }
  return (path.startsWith("/") ? "/" : "") + parts.join("/");
}

/** Return the field that `select` would refuse and why, as far as the names alone tell. */
function faultOf(folder, file) {
  if (run.files.includes(folder.split("/").pop()))
    return { field: "folder", words: "Give the run's folder, and not a file in it." };

  const ending = /[^/](\.\w+)$/.exec(file)?.[1].toLowerCase();
  if (!run.endings.includes(ending))
    return { field: "out", words: `The file's name must end in ${run.endings.join(" or ")}.` };

  const own = run.files.map((name) => `${folder}/${name}`).concat(run.source ?? []);
  const written = [file, file.replace(/\.csg$/i, ".cs")]; // a group has its .cs file beside it
  if (written.some((path) => own.map(normalised).includes(normalised(path))))
    return { field: "out", words: "That file belongs to the run itself. Choose another name." };
  return null;
}

/** The fields under Paths. */
class Paths {
  #defaults = { folder: run.folder, out: DEFAULT_OUT };
  #typed = { ...stored.read("paths") };

  /** `changed` is called after each change. */
  constructor(changed) {
    const update = () => {
      this.#show();
      changed();
    };
    for (const name of Object.keys(this.#defaults)) {
      byId(name).value = this.#typed[name] ?? "";
      byId(name).addEventListener("input", ({ target }) => {
        this.#typed[name] = target.value.trim();
        stored.write("paths", this.#typed);
        update();
      });
    }
    findMovedRun((folder) => {
      this.#defaults.folder = folder;
      byId("moved").textContent = byId("moved").title = `(this run came here from ${run.folder})`;
      update();
    });
    this.#show();
  }

  get folder() {
    return this.#typed.folder || this.#defaults.folder;
  }
  get file() {
    const out = this.#typed.out || this.#defaults.out;
    return /^~?\//.test(out) ? out : `${this.folder.replace(/\/+$/, "")}/${out}`;
  }
  get fault() {
    return faultOf(this.folder, this.file);
  }

  #show() {
    const { fault } = this;
    for (const [name, path] of Object.entries(this.#defaults)) {
      byId(name).placeholder = path;
      byId(name).setAttribute("aria-invalid", name === fault?.field);
    }
    const words = fault?.words ?? "The command replaces an earlier choice that has this name.";
    note(byId("paths-note"), words, fault !== null);
  }
}
