// The running count, and the two forms in which a choice leaves the page.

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
  const paths = new Paths(show);

  function show() {
    const chosen = selection(choice);
    const particles = choice.particles(run.classes);
    let obstacle = paths.fault && `Under Paths: ${paths.fault.words}`;
    if (!particles) obstacle = "No particle is selected.";
    const fields = [
      chosen.score && `Particle score of at least ${chosen.score}.`,
      chosen.added.length && `Add these classes: ${inScipion(chosen.added)}`,
    ];
    const texts = {
      "particle-count": grouped(particles),
      "particle-total": `${particles === 1 ? "particle" : "particles"} (${shareOf(particles, 0)})`,
      "class-count": grouped(choice.classes.length),
      "class-total": `of ${counted(run.classes.length, "class", "classes")} selected`,
      command: obstacle ? `# ${obstacle}` : selectCommand(chosen, paths),
      ids: inScipion(chosen.classes),
      "scipion-fields": fields.filter(Boolean).join(" "),
    };
    for (const [id, text] of Object.entries(texts)) byId(id).textContent = text;
    document.querySelector("[data-copy=command]").disabled = Boolean(obstacle);
    document.querySelector("[data-copy=ids]").disabled = !particles;
    byId("share").style.width = shareOf(particles, 1);
  }

  choice.watch(show);
  for (const control of document.querySelectorAll("[data-copy]"))
    control.addEventListener("click", () => copy(byId(control.dataset.copy), control));
}
