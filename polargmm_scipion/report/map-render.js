// Draw meshes on a canvas with a depth buffer. A cluster's remote desktop seldom has WebGL.
//
// A view is three unit vectors in the map's frame: to the right, upwards, and towards the eye.

const LAMP = [-0.35, 0.45, 0.82]; // in the view's frame
const AMBIENT = 0.3; // of the light; the lamp gives the rest
const FADING = 0.25; // of the light, from the middle of the map to the back of its box

/** Return a function that draws layers of { mesh, colour, opacity }, each over those before it. */
function surfacePainter(canvas, size) {
  const side = canvas.width;
  const image = new ImageData(side, side);
  const nearest = new Float32Array(side * side); // the depth of what is painted
  const layer = {
    side,
    depth: new Float32Array(side * side),
    light: new Float32Array(side * side),
  };

  return (layers, view) => {
    image.data.fill(255);
    nearest.fill(Infinity);
    for (const { mesh, colour, opacity = 1 } of layers) {
      layer.depth.fill(Infinity);
      const corners = projected(mesh, view, side, size);
      const { triangles } = mesh;
      for (let at = 0; at < triangles.length; at += 3)
        fillTriangle(layer, corners, triangles[at], triangles[at + 1], triangles[at + 2]);
      blend(image.data, nearest, layer, colour, opacity);
    }
    canvas.getContext("2d").putImageData(image, 0, 0);
  };
}

/** Return the column, row, depth and light of each vertex, on `side` pixels for `size` voxels. */
function projected({ points, normals }, [right, up, eye], side, size) {
  const dot = (vectors, at, [x, y, z]) =>
    vectors[3 * at] * x + vectors[3 * at + 1] * y + vectors[3 * at + 2] * z;
  const lamp = right.map((_, axis) => dot(LAMP, 0, [right[axis], up[axis], eye[axis]]));
  const count = points.length / 3;
  const [x, y, depth, light] = Array.from({ length: 4 }, () => new Float32Array(count));
  for (let at = 0; at < count; at++) {
    x[at] = side * (0.5 + dot(points, at, right) / size);
    y[at] = side * (0.5 - dot(points, at, up) / size);
    depth[at] = (-2 * dot(points, at, eye)) / size;
    const lit = AMBIENT + (1 - AMBIENT) * Math.max(dot(normals, at, lamp), 0);
    light[at] = lit * (1 - FADING * depth[at]);
  }
  return { x, y, depth, light };
}

/** Interpolate the depth and the light between three vertices, where nothing nearer is drawn. */
function fillTriangle(layer, { x, y, depth, light }, a, b, c) {
  const xb = x[b] - x[a];
  const yb = y[b] - y[a];
  const xc = x[c] - x[a];
  const yc = y[c] - y[a];
  const area = xb * yc - xc * yb;
  if (area >= 0) return; // it faces away, as rows run downwards

  const left = Math.ceil(Math.min(x[a], x[b], x[c]));
  const right = Math.floor(Math.max(x[a], x[b], x[c]));
  const top = Math.ceil(Math.min(y[a], y[b], y[c]));
  const bottom = Math.floor(Math.max(y[a], y[b], y[c]));
  const slack = -1e-5; // or rounding would leave holes along shared edges
  for (let row = top; row <= bottom; row++) {
    for (let column = left; column <= right; column++) {
      const ofB = ((column - x[a]) * yc - (row - y[a]) * xc) / area;
      const ofC = ((row - y[a]) * xb - (column - x[a]) * yb) / area;
      const ofA = 1 - ofB - ofC;
      if (ofA < slack || ofB < slack || ofC < slack) continue;
      const pixel = row * layer.side + column;
      const here = ofA * depth[a] + ofB * depth[b] + ofC * depth[c];
      if (here >= layer.depth[pixel]) continue;
      layer.depth[pixel] = here;
      layer.light[pixel] = ofA * light[a] + ofB * light[b] + ofC * light[c];
    }
  }
}

/** Paint a layer on RGBA pixels, wherever it lies before what they show. */
function blend(pixels, nearest, { depth, light }, colour, opacity) {
  for (let pixel = 0; pixel < nearest.length; pixel++) {
    if (depth[pixel] >= nearest[pixel]) continue;
    nearest[pixel] = depth[pixel];
    for (let channel = 0; channel < 3; channel++) {
      const at = 4 * pixel + channel;
      pixels[at] += opacity * (light[pixel] * colour[channel] - pixels[at]);
    }
  }
}
