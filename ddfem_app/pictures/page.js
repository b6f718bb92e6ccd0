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
const [i, j, k] = rows(unpack(data.triangles, Uint32Array), 3);
const labels = unpack(data.labels, Uint32Array);
const moves = data.moves.map((own) => ({ ...own, by: rows(unpack(own.by), data.dim) }));
const fields = data.fields.map((own) => ({
  ...own, values: Float64Array.from(unpack(own.values), (value) => value + own.base),
}));
const chosen = () => fields[byId("field").selectedIndex];

function colours(field) {
  if (field) {
    return { intensity: field.values, colorscale: "Viridis", colorbar: { len: 0.7, exponentformat: "e" } };
  }
  const hue = (label) => `hsl(${Math.round((label * 137.5) % 360)}, 55%, 65%)`;
  const palette = data.names.map((name, label) => (name ? hue(label) : "#ddd"));
  return { vertexcolor: Array.from(labels, (label) => palette[label]) };
}

function traces() {
  const field = chosen();
  const move = field && moves[field.moves];
  const factor = move ? move.factor * byId("amount").value : 0;
  const shift = (axis, vertex) => (move ? factor * move.by[axis][vertex] : 0);
  const [x, y, z] = points.map((row, axis) => row.map((at, vertex) => at + shift(axis, vertex)));
  const mark = field && field.mark;
  const marked = mark ? mark.point.map((at, axis) => [at + shift(axis, mark.near)]) : [[], []];
  byId("deforming").hidden = !move;
  byId("factor").textContent = `× ${short(factor)}`;
  byId("peak").textContent = mark ? `◆ ${mark.text}` : "";
  const lighting = isFlat ? { ambient: 1, diffuse: 0, specular: 0, fresnel: 0 }
    : { ambient: 0.65, diffuse: 0.45, specular: 0.05, facenormalsepsilon: 0 };
  return [
    {
      type: "mesh3d", x, y, z: z || x.map(() => 0), i, j, k, ...colours(field),
      hoverinfo: "none", flatshading: true, lighting, lightposition: { x: 300, y: 500, z: 800 },
    },
    {
      type: "scatter3d", mode: "markers", x: marked[0], y: marked[1], hoverinfo: "skip",
      z: marked[2] || marked[0].map(() => 1e-3 * data.size),
      marker: { color: "#e0002a", size: 7, symbol: "diamond" },
    },
  ];
}

function layout([body]) {
  const scene = { aspectmode: "manual", aspectratio: {}, dragmode: isFlat ? "pan" : "turntable" };
  for (const name of ["x", "y", "z"]) {
    const low = body[name].reduce((a, b) => Math.min(a, b)) - 0.03 * data.size;
    const high = body[name].reduce((a, b) => Math.max(a, b)) + 0.03 * data.size;
    const visible = !(isFlat && name === "z");
    scene[`${name}axis`] = { range: [low, high], visible, showspikes: false, exponentformat: "e" };
    scene.aspectratio[name] = ((isFlat ? 2.3 : 1.6) * (high - low)) / data.size;
  }
  scene.camera = isFlat
    ? { eye: { x: 0, y: 0, z: 2.6 }, up: { x: 0, y: 1, z: 0 } }
    : { eye: { x: 1.3, y: -1.7, z: 1.1 } };
  // With one revision throughout, the view stays as it was turned.
  return { scene, margin: { l: 0, r: 0, t: 0, b: 0 }, showlegend: false, uirevision: "kept" };
}

async function draw() {
  const drawn = traces();
  await Plotly.react("view", drawn, layout(drawn), { displayModeBar: false, responsive: true });
  document.body.dataset.drawn = byId("field").selectedIndex;
}

function describe(event) {
  const vertex = event.points[0].pointNumber;
  const field = chosen();
  const lines = [
    field && `${field.name} = ${short(field.values[vertex])}`,
    data.names[labels[vertex]],
    `at (${points.map((row) => short(Math.abs(row[vertex]) < 1e-6 * data.size ? 0 : row[vertex])).join(", ")})`,
  ];
  byId("tip").textContent = lines.filter(Boolean).join("\n");
  byId("tip").hidden = false;
}

byId("title").textContent = data.title;
byId("choosing").hidden = !fields.length;
for (const field of fields) byId("field").add(new Option(field.name));
byId("field").onchange = byId("amount").oninput = draw;
addEventListener("mousemove", (event) => {
  byId("tip").style.left = `${event.clientX + 14}px`;
  byId("tip").style.top = `${event.clientY + 14}px`;
}, true);
draw().then(() => {
  byId("view").on("plotly_hover", describe);
  byId("view").on("plotly_unhover", () => { byId("tip").hidden = true; });
});
