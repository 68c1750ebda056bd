// The running count, and the two forms in which a choice leaves the page.

const DEFAULT_OUT = "chosen.star";

/**
 * Call `found` with the page's folder if the run has moved there, as the size of its classes.png
 * tells (see `write_gallery`). A page that was copied alone goes on naming the run's folder.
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
  sibling.addEventListener("load", () => {
    const digits = [sibling.width, sibling.height].map((length) => (length % 16).toString(16));
    if (run.id.startsWith(digits.join(""))) found(folder);
  });
  sibling.src = "classes.png";
}

/** Return a function that spells classes' ids in Scipion, which can be those of their references. */
function scipionNumbering() {
  const { scipion } = byId("ids").dataset;
  if (!scipion) return spellIds;
  const numbers = scipion.split(",").map(Number);
  const heading = byId("scipion").querySelector("h2");
  heading.textContent = "Their ids in Scipion, which differ";
  heading.title = "For select classes. In Scipion these classes have the ids of their references.";
  return (ids) => spellIds(ids.map((id) => numbers[id - 1]).sort((a, b) => a - b));
}

function addFooter(choice) {
  const inScipion = scipionNumbering();
  const defaults = { folder: run.folder, out: DEFAULT_OUT };
  const typed = { ...stored.read("paths") };
  const controls = document.querySelectorAll("[data-copy]");

  const show = () => {
    const [chosen, particles] = [selection(choice), choice.particles(run.classes)];
    const [folder, out] = [typed.folder || defaults.folder, typed.out || defaults.out];
    const fields = [
      chosen.score && `Particle score of at least ${chosen.score}.`,
      chosen.added.length && `Add these classes: ${inScipion(chosen.added)}`,
    ];
    const texts = {
      "particle-count": grouped(particles),
      "particle-total": `${particles === 1 ? "particle" : "particles"} (${shareOf(particles, 0)})`,
      "class-count": grouped(choice.classes.length),
      "class-total": `of ${counted(run.classes.length, "class", "classes")} selected`,
      command: particles ? selectCommand(folder, chosen, out) : "# No particle is selected.",
      ids: inScipion(chosen.classes),
      "scipion-fields": fields.filter(Boolean).join(" "),
    };
    for (const [id, text] of Object.entries(texts)) byId(id).textContent = text;
    for (const [id, path] of Object.entries(defaults)) byId(id).placeholder = path;
    for (const control of controls) control.disabled = !particles;
    byId("share").style.width = shareOf(particles, 1);
  };
  choice.watch(show);
  findMovedRun((folder) => {
    defaults.folder = folder;
    byId("moved").textContent = byId("moved").title = `(this run came here from ${run.folder})`;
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
