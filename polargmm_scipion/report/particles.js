// The threshold on the particles' score, with their histogram and pictures from both sides of it.

const EXAMPLES = 12; // on each side

/** The stored histogram, with the selection in place of the recommendation, and the threshold. */
function scoreFigure(choice) {
  const { grid, y, marks, key } = run.scoreChart;
  const [every, kept] = marks;
  const reaching = (step) =>
    step < SCORE_STEPS ? choice.particles(run.classes, step / SCORE_STEPS) : 0;
  const bars = Array.from({ length: SCORE_STEPS }, (_, step) => {
    const height = (grid * Math.log10(1 + reaching(step) - reaching(step + 1))) / y.span;
    return [step, step + 1].flatMap((edge) => [(grid * edge) / SCORE_STEPS, height]);
  });
  const x = grid * choice.limits.particle;
  const chart = {
    ...run.scoreChart,
    key: [["selected", kept.fill], key[1]],
    marks: [
      every,
      { ...kept, outlines: [[0, 0, ...bars.flat(), grid, 0]] },
      { kind: "lines", paths: [[x, 0, x, grid]], colour: "currentColor", width: 1.2, dashed: true },
    ],
  };
  return chartFigure(chart);
}

/** Each particle has in its corner the average that it is aligned to. */
function exampleRow(id, title, examples) {
  const figures = examples.map(({ image, score, id }) =>
    html(
      "figure",
      {},
      html("img", { src: image, alt: "" }),
      picture(run.classes[id - 1], "average"),
      html("figcaption", {}, `${score.toFixed(2)} in #${id}`),
    ),
  );
  const row = html("div", { id, class: "thumbnails" }, ...(figures.length ? figures : ["None."]));
  return [html("h3", {}, `${title}, with the class's average in the corner`), row];
}

function addParticles(choice) {
  byId("share-charts").append(...run.shareCharts.map((chart) => chartFigure(chart)));
  byId("score-control").hidden = run.cut === null;
  if (run.cut === null) return byId("score-chart").append(chartFigure(run.scoreChart));

  const explain = () => {
    const low = particlesIn(choice.classes) - choice.particles(run.classes);
    return `It leaves out ${counted(low, "particle", "particles")} of the selected classes.`;
  };
  const limit = { label: "Particle score ≥", ...FRACTION_LIMIT };
  addLimit(choice, "particle", limit, byId("particles-note"), explain);
  choice.watch(() => {
    const examples = run.examples.filter(({ id }) => choice.has(run.classes[id - 1]));
    const above = examples.filter(({ score }) => score >= choice.limits.particle);
    const below = examples.slice(0, examples.length - above.length).reverse();
    byId("score-chart").replaceChildren(scoreFigure(choice));
    byId("examples").replaceChildren(
      ...exampleRow("above", "Kept, just above the threshold", above.slice(0, EXAMPLES)),
      ...exampleRow("below", "Left out, just below it", below.slice(0, EXAMPLES)),
    );
  });
}
