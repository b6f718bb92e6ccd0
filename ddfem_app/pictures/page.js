// Draws what page.py packs. Names reach the page through textContent alone, since Plotly would
// read them as markup.
"use strict";

const byId = (id) => document.getElementById(id);
const data = JSON.parse(byId("data").textContent);
const isFlat = data.dim === 2;

function unpack(text, Kind = Float32Array) {
  return new Kind(Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0)).buffer);
}

function rows(array, count) {
  const length = array.length / count;
  return Array.from({ length: count }, (_, k) => array.subarray(k * length, (k + 1) * length));
}

const short = (value) => String(Number(value.toPrecision(5)));
const points = rows(unpack(data.points), data.dim).map((row, axis) =>
  Float64Array.from(row, (x) => x + data.middle[axis]));
const skin = rows(unpack(data.triangles, Uint32Array), 3);
const labels = unpack(data.labels, Uint32Array);
const moves = data.moves.map((own) => ({ ...own, by: rows(unpack(own.by), data.dim) }));
const fields = data.fields.map((own) => ({
  ...own, values: Float64Array.from(unpack(own.values), (value) => value + own.base),
}));
const chosen = () => fields[byId("field").selectedIndex];

const look = {
  colour: (label) => (data.names[label] ? `hsl(${Math.round((label * 137.5) % 360)}, 55%, 65%)` : "#ddd"),
  note: () => "",
  hovered: null,
};
const VIRIDIS = ["#440154", "#472d7b", "#3b528b", "#2c728e", "#21918c", "#28ae80", "#5ec962", "#addc30", "#fde725"];
const stations = () => data.sections.filter((own) => own.axis === byId("axis").selectedIndex - 1);
let body = null;

// The triangles to draw. Each vertex lies between two of the page's points, for those that a
// section plane makes.
function cutOpen(section) {
  const from = Array.from(points[0], (_, vertex) => vertex);
  if (!section) from.length = labels.length;
  const drawn = { from, to: [...from], share: from.map(() => 0), corners: skin };
  if (!section) return drawn;
  const height = (vertex) => (points[section.axis][vertex] - section.place) * (section.axis === 1 ? -1 : 1);
  const corners = rows(unpack(section.triangles, Uint32Array), 3).map((row) => Array.from(row));
  skin[0].forEach((_, triangle) => {
    const polygon = [];
    for (let side = 0; side < 3; side++) {
      const [a, b] = [skin[side][triangle], skin[(side + 1) % 3][triangle]];
      if (height(a) <= 0) polygon.push(a);
      if ((height(a) <= 0) !== (height(b) <= 0)) {
        polygon.push(drawn.from.push(a) - 1);
        drawn.to.push(b);
        drawn.share.push(height(a) / (height(a) - height(b)));
      }
    }
    for (let k = 2; k < polygon.length; k++) [0, k - 1, k].forEach((at, row) => corners[row].push(polygon[at]));
  });
  return { ...drawn, corners };
}

const onBody = (values) => Float64Array.from(body.from, (a, k) => values[a] + body.share[k] * (values[body.to[k]] - values[a]));

function colours(field) {
  if (!field) {
    const palette = data.names.map((_, label) => look.colour(label));
    return { vertexcolor: body.from.map((vertex) => palette[labels[vertex]]) };
  }
  const present = field.values.filter(Number.isFinite);
  const cmin = present.reduce((a, b) => Math.min(a, b), present[0] ?? 0);
  const top = field.ceiling ? 1 / 1.06 : 1;
  const highest = field.ceiling || present.reduce((a, b) => Math.max(a, b), cmin);
  const colorscale = VIRIDIS.map((colour, k) => [(top * k) / (VIRIDIS.length - 1), colour]);
  if (field.ceiling) colorscale.push([top + 0.01, data.beyond], [1, data.beyond]);
  const colorbar = { len: 0.7, exponentformat: "e", title: { text: field.unit.replace(/[<>&]/g, "") } };
  const scale = { intensity: onBody(field.values), cmin, cmax: cmin + (highest - cmin) / top, colorscale, colorbar };
  if (present.length === field.values.length) return scale;
  // Where the field does not live, the body takes a colour from just below the scale.
  const range = scale.cmax - cmin || Math.abs(cmin) || 1;
  const above = colorscale.map(([share, colour]) => [(0.02 + share) / 1.02, colour]);
  return {
    intensity: scale.intensity.map((value) => (Number.isFinite(value) ? value : cmin - 0.02 * range)),
    cmin: cmin - 0.02 * range, cmax: cmin + range, colorbar,
    colorscale: [[0, data.absent], [0.015, data.absent], ...above],
  };
}

// The sides of triangles that lie between two faces, as pairs of points.
const edges = (() => {
  const places = new Map();
  const same = Array.from(labels, (_, vertex) => {
    const key = points.map((row) => row[vertex]).join();
    return places.get(key) ?? places.set(key, vertex).get(key);
  });
  const isShared = new Set(same.filter((first, vertex) => first !== vertex));
  const sides = new Map();
  const found = [];
  for (let side = 0; side < 3; side++) {
    skin[side].forEach((a, triangle) => {
      const b = skin[(side + 1) % 3][triangle];
      if (!isShared.has(same[a]) || !isShared.has(same[b])) return;
      const key = Math.min(same[a], same[b]) * labels.length + Math.max(same[a], same[b]);
      if (!sides.has(key)) sides.set(key, labels[a]);
      else if (sides.get(key) !== labels[a]) found.push([a, b]);
    });
  }
  return found;
})();

function traces() {
  const field = chosen();
  const section = stations()[byId("station").value];
  const move = field && moves[field.moves];
  const factor = move ? move.factor * byId("amount").value : 0;
  const moved = points.map((row, axis) => (move ? row.map((at, vertex) => at + factor * move.by[axis][vertex]) : row));
  body = cutOpen(section);
  const [x, y, z] = moved.map(onBody);
  const [i, j, k] = body.corners;
  const marks = field ? field.marks : [];
  const marked = points.map((row, axis) => marks.map(({ point, near }) => point[axis] + moved[axis][near] - row[near]));
  const isKept = (vertex) => !section || (points[section.axis][vertex] - section.place) * (section.axis === 1 ? -1 : 1) <= 0;
  const lines = moved.map((row) => edges.filter((ends) => ends.every(isKept)).flatMap(([a, b]) => [row[a], row[b], null]));
  byId("deforming").hidden = !move;
  byId("factor").textContent = `× ${short(factor)}`;
  byId("station").hidden = !section;
  byId("place").textContent = section ? `at ${short(section.place)}` : "";
  byId("peak").textContent = marks.length ? `◆ ${marks[0].text}` : "";
  // Light would change what a colour means, so a field has lines alone.
  const lighting = isFlat || field ? { ambient: 1, diffuse: 0, specular: 0, fresnel: 0 }
    : { ambient: 0.65, diffuse: 0.45, specular: 0.05, facenormalsepsilon: 0 };
  return [
    {
      type: "mesh3d", x, y, z: z || x.map(() => 0), i, j, k, ...colours(field),
      hoverinfo: "none", flatshading: true, lighting, lightposition: { x: 300, y: 500, z: 800 },
    },
    {
      type: "scatter3d", mode: marks.length > 1 ? "markers+text" : "markers", x: marked[0], y: marked[1],
      z: marked[2] || marked[0].map(() => 1e-3 * data.size), hoverinfo: "skip",
      text: marks.map((_, number) => String(number + 1)), marker: { color: "#e0002a", size: 5, symbol: "diamond" },
    },
    {
      type: "scatter3d", mode: "lines", x: lines[0], y: lines[1], z: lines[2] || [], hoverinfo: "skip",
      line: { color: "#8a8a8a", width: 2 },
    },
  ];
}

function layout([mesh]) {
  const scene = { aspectmode: "manual", aspectratio: {}, dragmode: isFlat ? "pan" : "turntable" };
  for (const name of ["x", "y", "z"]) {
    const low = mesh[name].reduce((a, b) => Math.min(a, b)) - 0.03 * data.size;
    const high = mesh[name].reduce((a, b) => Math.max(a, b)) + 0.03 * data.size;
    const visible = !(isFlat && name === "z");
    scene[`${name}axis`] = { range: [low, high], visible, showspikes: false, exponentformat: "e" };
    scene.aspectratio[name] = ((isFlat ? 2.3 : 1.6) * (high - low)) / data.size;
  }
  // A cube needs more room than a bar of the same length.
  const far = Math.max(1, Math.hypot(...Object.values(scene.aspectratio)) / 2.2);
  scene.camera = isFlat
    ? { eye: { x: 0, y: 0, z: 2.6 }, up: { x: 0, y: 1, z: 0 } }
    : { eye: { x: 1.3 * far, y: -1.7 * far, z: 1.1 * far } };
  // With one revision throughout, the view stays as it was turned.
  return { scene, margin: { l: 0, r: 0, t: 0, b: 0 }, showlegend: false, uirevision: "kept" };
}

async function draw() {
  const drawn = traces();
  await Plotly.react("view", drawn, layout(drawn), { displayModeBar: false, responsive: true });
  document.body.dataset.drawn = byId("field").selectedIndex;
}

function describe(event) {
  const vertex = body.from[event.points[0].pointNumber];
  const field = chosen();
  look.hovered = labels[vertex] ?? null;
  const lines = [
    field && Number.isFinite(field.values[vertex]) && `${field.name} = ${short(field.values[vertex])} ${field.unit}`.trimEnd(),
    data.names[look.hovered],
    look.note(look.hovered),
    `at (${points.map((row) => short(Math.abs(row[vertex]) < 1e-6 * data.size ? 0 : row[vertex])).join(", ")})`,
  ];
  byId("tip").textContent = lines.filter(Boolean).join("\n");
  byId("tip").hidden = false;
}

byId("title").textContent = data.title;
byId("choosing").hidden = !fields.length;
for (const field of fields) byId("field").add(new Option(field.name));
byId("cutting").hidden = !data.sections.length;
byId("field").onchange = byId("amount").oninput = byId("station").oninput = draw;
byId("axis").onchange = () => {
  byId("station").max = Math.max(stations().length - 1, 0);
  byId("station").value = stations().findIndex((own) => own.first);
  draw();
};
addEventListener("mousemove", (event) => {
  byId("tip").style.left = `${event.clientX + 14}px`;
  byId("tip").style.top = `${event.clientY + 14}px`;
}, true);
draw().then(() => {
  byId("view").on("plotly_hover", describe);
  byId("view").on("plotly_unhover", () => { byId("tip").hidden = true; look.hovered = null; });
});
