// The pages besides the gallery. Each is drawn when it is shown.

function drawDiagnostics() {
  const figures = (charts) => charts.map((chart) => chartFigure(chart));
  const eigenimages = run.eigenimages.map(({ image, frequency }, at) =>
    html(
      "figure",
      {},
      html("img", { src: image, alt: "" }),
      html("figcaption", {}, `${at + 1}: ω = ${frequency}`),
    ),
  );
  byId("diagnostics").replaceChildren(
    byId("facts"),
    html("div", { id: "views-charts" }, ...figures(run.viewsCharts)),
    html("div", { class: "charts" }, ...figures(run.charts)),
    html("h3", {}, "Steerable eigenimages (real parts), with their angular frequency ω"),
    html("div", { id: "eigenimages", class: "thumbnails" }, ...eigenimages),
    html("div", { id: "coefficients" }, chartFigure(run.coefficientsChart)),
  );
}

/**
 * Return the function that fills the table. A click on a heading sorts by that column, and another
 * reverses it. Unknown values come last.
 */
function addTable(choice) {
  const columns = {
    Class: ["id", String],
    ...FIGURES,
    Selected: ["selected", grouped],
    Verdict: ["verdict", String],
    Reason: ["reason", String],
  };
  const names = Object.keys(columns);
  const headings = names.map((name) => html("th", {}, button(name, () => sortBy(name))));
  const body = html("tbody");
  let sorted = "Class";
  let sign = 1;

  function sortBy(name) {
    sign = name === sorted ? -sign : 1;
    sorted = name;
    fill();
  }

  function fill() {
    const [key] = columns[sorted];
    const order = ({ [key]: a }, { [key]: b }) =>
      (a === null) - (b === null) || sign * ((a > b) - (a < b));
    const items = run.classes.map((item) => ({ ...item, selected: choice.particles([item]) }));
    const cells = (item) =>
      Object.values(columns).map(([field, word]) => html("td", {}, word(item[field])));
    body.replaceChildren(...items.sort(order).map((item) => html("tr", {}, ...cells(item))));
    for (const heading of headings) heading.removeAttribute("aria-sort");
    const direction = sign > 0 ? "ascending" : "descending";
    headings[names.indexOf(sorted)].setAttribute("aria-sort", direction);
  }

  byId("table").append(html("table", {}, html("thead", {}, html("tr", {}, ...headings)), body));
  choice.watch(() => byId("table").hidden || fill());
  return fill;
}
