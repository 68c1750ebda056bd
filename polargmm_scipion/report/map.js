// The page of a 3D map: its pictures and charts, and what sets the other scripts going.

function showSections(parent, maps, titled) {
  for (const { title, projections, slices } of maps) {
    const figures = [...projections, ...slices].map(([caption, src]) =>
      html("figure", {}, html("img", { src, alt: "" }), html("figcaption", {}, caption)),
    );
    if (titled) parent.append(html("h3", {}, title));
    parent.append(html("div", { class: "sections" }, ...figures));
  }
  parent.hidden = !maps.length;
}

function pairFigure({ id, average, projection, correlation, size, used }) {
  const images = [
    html("img", { src: average, alt: `Class ${id}` }),
    html("img", { src: projection, alt: "Its nearest projection" }),
  ];
  const members = size === null ? "" : `: ${counted(size, "particle", "particles")}`;
  const remarks = [];
  if (correlation !== null) remarks.push(`correlation ${correlation.toFixed(2)}`);
  if (!used) remarks.push("not used");
  const lines = [html("span", {}, `Class ${id}${members}`), html("span", {}, remarks.join(", "))];
  return html("figure", {}, html("div", {}, ...images), html("figcaption", {}, ...lines));
}

function showClasses(section, classes) {
  section.querySelector(".pairs").append(...classes.map(pairFigure));
  section.hidden = !classes.length;
}

for (const [name, colour] of Object.entries(run.colours))
  document.body.style.setProperty(`--${name}`, colour);
for (const control of document.querySelectorAll(".command button"))
  control.addEventListener("click", () => copy(control.previousElementSibling, control));

const classesByUse = groupBy(run.classes, (item) => item.used);
addViewer(run.surfaces, run.colours);
showSections(byId("states"), run.states, run.states.length > 1);
showSections(byId("differences"), run.differences, true);
showClasses(byId("used"), classesByUse.get(true) ?? []);
showClasses(byId("unused"), classesByUse.get(false) ?? []);
byId("charts").append(...run.charts.map((chart) => chartFigure(chart)));
