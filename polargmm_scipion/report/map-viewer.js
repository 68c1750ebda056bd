// The surface's controls: which map, at what level, and from where. See map-render.js for views.

const [X_AXIS, Y_AXIS, Z_AXIS] = [
  [1, 0, 0],
  [0, 1, 0],
  [0, 0, 1],
];
/** Each shows the map as its projection along that axis does. */
const VIEWS_ALONG = {
  x: [Y_AXIS, Z_AXIS, X_AXIS],
  y: [X_AXIS, Z_AXIS, [0, -1, 0]],
  z: [X_AXIS, Y_AXIS, Z_AXIS],
};
const FIRST_VIEW = turned(turned(VIEWS_ALONG.x, -0.5, 0), 0, -0.4);
const ARROWS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, 1], ArrowDown: [0, -1] };
const ARROW_TURN = Math.PI / 36;
const DRAG_TURN = Math.PI; // for a drag across the whole canvas
const AXIS_LENGTH = 24; // pixels
const MAP_COLOUR = [150, 190, 240];
const GHOST = { colour: [195, 199, 207], opacity: 0.4 };

/** Return the view after the map's near side has rolled rightwards and upwards, in radians. */
function turned(view, rightwards, upwards) {
  const angle = Math.hypot(rightwards, upwards);
  if (!angle) return view;
  const [right, up, eye] = view;
  const plus = (base, added, weight) => base.map((value, axis) => value + weight * added[axis]);
  const heading = right.map((value, axis) => (rightwards * value + upwards * up[axis]) / angle);
  const rolled = (from, towards, by) =>
    from.map((value, axis) => value * Math.cos(by) + towards[axis] * Math.sin(by));
  const change = plus(rolled(heading, eye, angle), heading, -1);
  return [
    plus(right, change, rightwards / angle),
    plus(up, change, upwards / angle),
    rolled(eye, heading, -angle),
  ];
}

/** Return a function that gives a map's mesh at a level, and keeps the last one. */
function meshOf(encoded, size, sign = 1) {
  let voxels;
  let last = {};
  return (level) => {
    voxels ??= Int8Array.from(atob(encoded), (letter) => sign * letter.charCodeAt(0));
    // Between two whole values, no vertex falls on a voxel and no triangle is empty.
    if (level !== last.level) last = { level, mesh: isosurface(voxels, size, level - 0.5) };
    return last.mesh;
  };
}

/** Return what can be shown: each state, and each difference within the first state. */
function scenes({ states, differences, size }, colours) {
  const level = (id) => byId(id).valueAsNumber;
  const channels = (hex) => hex.match(/\w\w/g).map((pair) => parseInt(pair, 16));
  const brightened = (hex) => channels(hex).map((value) => 1.3 * value); // shading darkens it
  const meshes = states.map(({ voxels }) => meshOf(voxels, size));

  const stateScene = ({ title }, state) => ({
    title,
    isDifference: false,
    layers: () => [{ mesh: meshes[state](level("level")), colour: MAP_COLOUR }],
  });
  const differenceScene = ({ title, voxels }) => {
    const gain = meshOf(voxels, size);
    const loss = meshOf(voxels, size, -1);
    const layers = () => [
      { mesh: gain(level("difference-level")), colour: brightened(colours.gain) },
      { mesh: loss(level("difference-level")), colour: brightened(colours.loss) },
      { mesh: meshes[0](level("level")), ...GHOST },
    ];
    return { title, isDifference: true, layers };
  };
  return [...states.map(stateScene), ...differences.map(differenceScene)];
}

function drawAxes([right, up]) {
  const parts = [..."xyz"].flatMap((name, axis) => {
    const x = AXIS_LENGTH * right[axis];
    const y = -AXIS_LENGTH * up[axis];
    const centred = { "text-anchor": "middle", "dominant-baseline": "middle" };
    return [
      svg("path", { d: `M0,0L${x},${y}`, stroke: "currentColor", "stroke-width": 1.5 }),
      svg("text", { x: 1.35 * x, y: 1.35 * y, ...centred }, name),
    ];
  });
  byId("axes").replaceChildren(...parts);
}

/** Call `turn` with the angles by which a mouse, a pen or a finger drags. */
function onDrag(canvas, turn) {
  let last = null;
  canvas.addEventListener("pointerdown", (event) => {
    if (!event.isPrimary || event.button) return;
    canvas.setPointerCapture(event.pointerId);
    last = event;
  });
  canvas.addEventListener("pointermove", (event) => {
    if (event.pointerId !== last?.pointerId) return;
    const perPixel = DRAG_TURN / canvas.clientWidth;
    turn(perPixel * (event.clientX - last.clientX), perPixel * (last.clientY - event.clientY));
    last = event;
  });
  for (const name of ["pointerup", "pointercancel"])
    canvas.addEventListener(name, () => (last = null));
}

function addViewer(surfaces, colours) {
  const canvas = byId("surface");
  const sliders = [byId("level"), byId("difference-level")];
  const paint = surfacePainter(canvas, surfaces.size);
  const choices = scenes(surfaces, colours);
  let scene = choices[0];
  let view = FIRST_VIEW;
  let frame = null;

  function draw() {
    frame = null;
    paint(scene.layers(), view);
    drawAxes(view);
  }
  function drawSoon() {
    frame ??= requestAnimationFrame(draw); // once a frame, however many events come
  }
  function look(from) {
    view = from;
    drawSoon();
  }
  function turn(rightwards, upwards) {
    look(turned(view, rightwards, upwards));
  }
  function reset() {
    for (const slider of sliders) slider.value = slider.defaultValue;
    look(FIRST_VIEW);
  }
  function choose(chosen) {
    scene = chosen;
    buttons.forEach((node, at) => node.setAttribute("aria-pressed", choices[at] === chosen));
    byId("difference").hidden = !chosen.isDifference;
    drawSoon();
  }
  function press(event) {
    if (event.ctrlKey || event.altKey || event.metaKey) return;
    const along = VIEWS_ALONG[event.key.toLowerCase()];
    if (event.key in ARROWS) turn(...ARROWS[event.key].map((sign) => sign * ARROW_TURN));
    else if (event.key === "Home") reset();
    else if (along) look(along);
    else return;
    event.preventDefault();
  }

  const buttons = choices.map((choice) => button(choice.title, () => choose(choice)));
  byId("shown").append(...buttons);
  byId("shown").hidden = choices.length === 1;
  for (const [axis, along] of Object.entries(VIEWS_ALONG))
    byId("views").append(button(`Along ${axis}`, () => look(along)));
  byId("views").append(button("Reset", reset, { id: "reset" }));
  byId("scale-bar").textContent = `${surfaces.scaleBar} Å`;
  byId("scale-bar").style.width = `${(100 * surfaces.scaleBar) / surfaces.field}%`;
  byId("level").defaultValue = surfaces.level;

  for (const slider of sliders) slider.addEventListener("input", drawSoon);
  canvas.addEventListener("keydown", press);
  onDrag(canvas, turn);
  choose(scene);
}
