// Draw the charts of plots/chart.py as SVG. Points come as x, y, x, y, ... from 0 to chart.grid.

const MARGIN = { left: 62, right: 42, top: 10, bottom: 38 };
const PIXELS_PER_POINT = 1.25;

/**
 * Return a titled figure. `recolour` takes the colours, which suit white, to others.
 *
 * The chart is drawn at the size that the style gives its `.plot`, and again when that changes, so
 * its labels are never scaled.
 */
function chartFigure(chart, recolour = (colour) => colour) {
  const entries = chart.key.map(([words, colour]) =>
    html("span", { style: `color: ${colour}` }, words),
  );
  const figure = html("figure", { class: "chart" }, html("h3", {}, chart.title));
  if (chart.notice) return filled(figure, {}, [html("p", { class: "note" }, chart.notice)]);

  const plot = html("div", { class: "plot" });
  const observer = new ResizeObserver(([{ contentRect }]) => {
    if (contentRect.width) plot.replaceChildren(drawing(chart, contentRect, recolour));
  });
  observer.observe(plot);
  const caption = html("figcaption", { class: "note" }, chart.note);
  return filled(figure, {}, [html("p", { class: "key" }, ...entries), plot, caption]);
}

function drawing(chart, { width, height }, recolour) {
  const area = plotArea(chart, width, height);
  const frame = chart.hasAxes ? axes(chart, area) : [];
  const marks = chart.marks.map((mark) =>
    MARKS[mark.kind](mark, area, recolour(mark.colour), chart),
  );
  const attributes = { viewBox: `0 0 ${width} ${height}`, role: "img", "aria-label": chart.title };
  return svg("svg", attributes, ...frame, ...marks);
}

function plotArea(chart, width, height) {
  const { left, right, top, bottom } = chart.hasAxes
    ? MARGIN
    : { left: 0, right: 0, top: 0, bottom: 0 };
  let [across, up] = [width - left - right, height - top - bottom];
  if (!chart.hasAxes) {
    const scale = Math.min(across / chart.x.span, up / chart.y.span);
    [across, up] = [scale * chart.x.span, scale * chart.y.span];
  }
  const x = (step) => +(left + (across * step) / chart.grid).toFixed(1);
  const y = (step) => +(top + up - (up * step) / chart.grid).toFixed(1);
  const pairs = (points) =>
    points.flatMap((step, at) => (at % 2 ? [] : `${x(step)},${y(points[at + 1])}`));
  const path = (lines, end = "") =>
    lines.map((line) => (line.length ? `M${pairs(line).join(" ")}${end}` : "")).join("");
  return { across, up, x, y, pairs, path };
}

function axes(chart, { x, y }) {
  const [left, right, bottom, top] = [x(0), x(chart.grid), y(0), y(chart.grid)];
  const text = (words, anchor, place) => svg("text", { "text-anchor": anchor, ...place }, words);
  const strokes = [
    `M${left},${top}V${bottom}H${right}`,
    ...chart.x.ticks.map(([step]) => `M${x(step)},${bottom}v4`),
    ...chart.y.ticks.map(([step]) => `M${left},${y(step)}h-4`),
  ];
  return [
    svg("path", { d: strokes.join(""), fill: "none", stroke: "currentColor", opacity: 0.5 }),
    ...chart.x.ticks.map(([step, words]) => text(words, "middle", { x: x(step), y: bottom + 17 })),
    ...chart.y.ticks.map(([step, words]) => text(words, "end", { x: left - 7, y: y(step) + 4 })),
    text(chart.x.label, "middle", { x: (left + right) / 2, y: bottom + 34 }),
    text(chart.y.label, "middle", { transform: `translate(8 ${(top + bottom) / 2}) rotate(-90)` }),
  ];
}

const MARKS = {
  lines: (mark, area, colour) =>
    svg("path", {
      d: area.path(mark.paths),
      fill: "none",
      stroke: colour,
      "stroke-width": mark.width * PIXELS_PER_POINT,
      "stroke-dasharray": mark.dashed ? "5 4" : "none",
      "stroke-linejoin": "round",
    }),
  shapes: (mark, area) =>
    svg("path", { d: area.path(mark.outlines, "Z"), fill: mark.fill, stroke: mark.edge }),
  dots: (mark, area, colour) =>
    svg("path", {
      d: area
        .pairs(mark.points)
        .map((pair) => `M${pair}h0`)
        .join(""),
      stroke: colour,
      "stroke-width": mark.size * PIXELS_PER_POINT,
      "stroke-linecap": "round",
    }),
  label: ({ point, words }, area, colour) =>
    svg("text", { x: area.x(point[0]), y: area.y(point[1]) + 4, fill: colour }, words),
  thumbnail({ point, image, width }, area, _, chart) {
    const tops = chart.marks
      .filter((mark) => mark.kind === "thumbnail")
      .map((mark) => mark.point[1]);
    const side = Math.min(
      (area.across * width) / chart.x.span,
      area.up * (1 - Math.max(...tops) / chart.grid),
    );
    const place = { x: area.x(point[0]) - side / 2, y: area.y(point[1]) - side };
    return svg("image", { href: image, width: side, height: side, ...place });
  },
};
