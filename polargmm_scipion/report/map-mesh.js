// The surface of a map at a level, as triangles.

/**
 * Return the surface by naive surface nets: each cell that it passes through gets one vertex, at
 * the mean of its crossings of the cell's edges, and each crossed edge joins the four cells around.
 *
 * `voxels` is a cube of `size`, with x running fastest, and must lie below `level` near its faces.
 * `points` are x, y, z in voxels from the middle. `normals` point outwards, and the corners of
 * `triangles` run anticlockwise as seen from outside.
 */
function isosurface(voxels, size, level) {
  const strides = [1, size, size * size];
  const vertices = new Map();
  const triangles = [];

  function vertexOf(cell) {
    if (!vertices.has(cell))
      vertices.set(cell, { index: vertices.size, count: 0, point: [0, 0, 0], normal: [0, 0, 0] });
    return vertices.get(cell);
  }

  function cross(start, axis) {
    const end = start + strides[axis];
    const share = (level - voxels[start]) / (voxels[end] - voxels[start]);
    const across = strides[(axis + 1) % 3];
    const up = strides[(axis + 2) % 3];
    const around = [start - across - up, start - up, start, start - across].map(vertexOf);
    strides.forEach((stride, along) => {
      const place = (Math.floor(start / stride) % size) - size / 2 + (along === axis ? share : 0);
      const fall = (at) => voxels[at - stride] - voxels[at + stride];
      const outwards = (1 - share) * fall(start) + share * fall(end);
      for (const vertex of around) {
        vertex.point[along] += place;
        vertex.normal[along] += outwards;
      }
    });
    for (const vertex of around) vertex.count++;
    if (voxels[start] < level) around.reverse();
    const [a, b, c, d] = around.map((vertex) => vertex.index);
    triangles.push(a, b, c, a, c, d);
  }

  for (let axis = 0; axis < 3; axis++) {
    const stride = strides[axis];
    for (let at = 0; at + stride < voxels.length; at++) {
      const startsOutside = voxels[at] < level;
      const endsOutside = voxels[at + stride] < level;
      if (startsOutside !== endsOutside) cross(at, axis);
    }
  }

  const points = new Float32Array(3 * vertices.size);
  const normals = new Float32Array(3 * vertices.size);
  for (const { index, count, point, normal } of vertices.values()) {
    const length = Math.hypot(...normal) || 1;
    for (let axis = 0; axis < 3; axis++) {
      points[3 * index + axis] = point[axis] / count;
      normals[3 * index + axis] = normal[axis] / length;
    }
  }
  return { points, normals, triangles: Uint32Array.from(triangles) };
}
