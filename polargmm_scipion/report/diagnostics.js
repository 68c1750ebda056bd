// The pages besides the gallery. Each is drawn when it is shown.

function drawDiagnostics(page) {
  const eigenimages = run.eigenimages.map(({ image, frequency }, at) =>
    html(
      "figure",
      {},
      html("img", { src: image, alt: "" }),
      html("figcaption", {}, `${at + 1}: ω = ${frequency}`),
    ),
  );
  page.replaceChildren(
    byId("facts"),
    chartFigure(run.viewsChart, 1280, 290),
    html("div", { class: "charts" }, ...run.charts.map((chart) => chartFigure(chart, 420, 250))),
    html("h3", {}, "Steerable eigenimages (real parts), with their angular frequency ω"),
    html("div", { class: "eigenimages" }, ...eigenimages),
    chartFigure(run.coefficientsChart, 1280, 220),
  );
}

function drawTable(page, choice) {
  const columns = {
    Class: (item) => String(item.id),
    ...FIGURES,
    Selected: (item) => (choice.has(item) ? "yes" : "no"),
    Verdict: (item) => item.verdict,
    Reason: (item) => item.reason,
  };
  const row = (tag, cells) => html("tr", {}, ...cells.map((cell) => html(tag, {}, cell)));
  const rows = run.classes.map((item) =>
    row(
      "td",
      Object.values(columns).map((of) => of(item)),
    ),
  );
  const head = html("thead", {}, row("th", Object.keys(columns)));
  page.replaceChildren(html("table", {}, head, html("tbody", {}, ...rows)));
}
