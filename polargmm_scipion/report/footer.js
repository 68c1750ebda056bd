// The running count, and the two forms in which a choice leaves the page.

const DEFAULT_OUT = "chosen.star";

/**
 * Call `found` with the page's folder if the run has moved there. A page that was copied alone,
 * say from a cluster to a laptop, has no classes.png beside it, and goes on naming the run's folder.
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

/** Return a function that gives a class's id in Scipion, where it can be that of its reference. */
function scipionNumbering() {
  const listed = byId("ids").dataset.scipion;
  if (!listed) return (id) => id;
  const ids = listed.split(",").map(Number);
  const heading = byId("scipion").querySelector("h2");
  heading.textContent = "Their ids in Scipion, which differ";
  heading.title = "For select classes. In Scipion these classes have the ids of their references.";
  return (id) => ids[id - 1];
}

function addFooter(choice) {
  const inScipion = scipionNumbering();
  const defaults = { folder: run.folder, out: DEFAULT_OUT };
  const typed = { ...stored.read("paths") };
  const controls = document.querySelectorAll("[data-copy]");

  const show = () => {
    const { ids } = choice;
    const particles = particlesIn(ids.map((id) => run.classes[id - 1]));
    const command = selectCommand(typed.folder || defaults.folder, ids, typed.out || defaults.out);
    const texts = {
      "particle-count": grouped(particles),
      "particle-total": `${particles === 1 ? "particle" : "particles"} (${shareOf(particles, 0)})`,
      "class-count": grouped(ids.length),
      "class-total": `of ${counted(run.classes.length, "class", "classes")} selected`,
      command: ids.length ? command : "# Select at least one class.",
      ids: spellIds(ids.map(inScipion).sort((a, b) => a - b)),
    };
    for (const [id, text] of Object.entries(texts)) byId(id).textContent = text;
    for (const [id, path] of Object.entries(defaults)) byId(id).placeholder = path;
    for (const control of controls) control.disabled = !ids.length;
    byId("share").style.width = shareOf(particles, 1);
  };
  choice.watch(show);
  findMovedRun((folder) => {
    defaults.folder = folder;
    show();
  });

  for (const name of Object.keys(defaults)) {
    byId(name).value = typed[name] ?? "";
    byId(name).addEventListener("input", ({ target }) => {
      typed[name] = target.value.trim();
      stored.write("paths", typed);
      show();
    });
  }
  for (const control of controls)
    control.addEventListener("click", () => copy(byId(control.dataset.copy), control));
}
