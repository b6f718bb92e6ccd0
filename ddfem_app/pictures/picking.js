// Follows page.js on the page of a bare shape: click faces, give them conditions, and copy the
// command or the script. What the user types is quoted for the shell and for Python.
const { faces, flags, materials, command, loading, hasUnit } = data.picking;
const faceOf = (label) => (/^face\d+/.exec(data.names[label]) || [""])[0];
const picked = new Set();
let given = [];

const NUMBER = /^[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?$/;
const forShell = (word) => (/^[\w@%+=:,./-]+$/.test(word) ? word : `'${word.replaceAll("'", "'\\''")}'`);
const ofJob = (entry) => flags[entry.flag].cases.includes(byId("job").value);

function forPython(text, isVector) {
  const parts = text.split(",").map((part) => part.trim());
  const each = parts.map((part) => (NUMBER.test(part) ? String(Number(part)) : JSON.stringify(part)));
  if (!isVector || parts.length === 1) return each.join(", ");
  return parts.slice(0, -1).every((part) => NUMBER.test(part)) && !NUMBER.test(parts.at(-1))
    ? JSON.stringify(text.trim()) : `(${each.join(", ")})`;
}

function condition({ flag, value }) {
  const { kind, form } = flags[flag];
  const [own, at] = value.split("@");
  if (!form) return kind;
  return `${kind}(${forPython(own, !form.includes("AMBIENT"))}${at ? `, at=${forPython(at, true)}` : ""})`;
}

function script(entries) {
  const job = byId("job").value;
  const family = job === "heat" ? "Heat" : "Elasticity";
  const kinds = [...new Set([family, ...entries.map((entry) => flags[entry.flag].kind)])].sort();
  const key = (names) => names.map((name) => `part.face(${name.slice(4)})`).join(", ");
  const places = Map.groupBy(entries, (entry) => key(entry.names));
  const lines = [...places].map(([place, own]) =>
    `    ${place.includes(",") ? `(${place})` : place}: [${own.map(condition).join(", ")}],`);
  const material = JSON.stringify(byId("material").value);
  const isCore = (kind) => ["BndValue", "TotalFlux"].includes(kind);
  return [
    `from ddfem_app import ${[...kinds.filter(isCore), "Solver"].sort().join(", ")}`,
    "from ddfem_app.geometry import load",
    `from ddfem_app.problems import ${kinds.filter((kind) => !isCore(kind)).join(", ")}`,
    "",
    `part = ${loading}`,
    ...(hasUnit ? [] : [`part.units = "${byId("units").value}"`]),
    "boundary = {", ...lines, "}",
    `solver = Solver(${family}(domain=part, material=${material}, boundary=boundary))`,
    job === "modes" ? "print([mode.frequency for mode in solver.modes(3)])" : 'solver.solve().save("report.html")',
  ].join("\n");
}

function update() {
  const entries = given.filter(ofJob);
  const words = [...command];
  words.splice(3, 0, byId("job").value);
  words.push("--material", byId("material").value, ...(hasUnit ? [] : ["--units", byId("units").value]));
  for (const { flag, names, value } of entries) words.push(`--${flag}`, names.join(",") + (value && `=${value}`));
  byId("command").value = words.map(forShell).join(" ");
  byId("script").value = script(entries);
  byId("picked").textContent = [...picked].join(", ") || "Click on a face.";
  byId("given").replaceChildren(...entries.map((entry) => {
    const item = document.createElement("li");
    const remove = Object.assign(document.createElement("button"), { textContent: "Remove" });
    remove.onclick = () => { given = given.filter((other) => other !== entry); update(); };
    item.append(`${entry.flag} ${entry.names.join(", ")} ${entry.value} `, remove);
    return item;
  }));
  const { form, help } = flags[byId("condition").value];
  byId("valuing").hidden = !form;
  byId("form").textContent = form;
  byId("help").textContent = help;
  draw();
}

function chooseJob() {
  byId("condition").replaceChildren(...Object.keys(flags).filter((flag) => ofJob({ flag })).map((flag) => new Option(flag)));
  update();
}

look.colour = (label) => {
  const entry = given.filter(ofJob).findLast((own) => own.names.includes(faceOf(label)));
  if (picked.has(faceOf(label))) return "#ffd400";
  if (entry) return flags[entry.flag].form ? "#d62728" : "#1f77b4";
  return `hsl(${Math.round((label * 137.5) % 360)}, 40%, 72%)`;
};
look.note = (label) => (faces[faceOf(label)] || {}).text;

let pressed = null;
byId("view").addEventListener("mousedown", (event) => { pressed = event; }, true);
byId("view").addEventListener("mouseup", (event) => {
  const name = look.hovered === null ? "" : faceOf(look.hovered);
  if (!name || !pressed || Math.hypot(event.clientX - pressed.clientX, event.clientY - pressed.clientY) > 4) return;
  if (!picked.delete(name)) picked.add(name);
  update();
}, true);
byId("alike").onclick = () => {
  const sizes = new Set([...picked].map((name) => faces[name].size).filter(Boolean));
  for (const [name, face] of Object.entries(faces)) if (sizes.has(face.size)) picked.add(name);
  update();
};
byId("clear").onclick = () => { picked.clear(); update(); };
byId("add").onclick = () => {
  const flag = byId("condition").value;
  const value = flags[flag].form ? byId("value").value.trim() : "";
  if (!picked.size || (flags[flag].form && !value)) {
    byId("help").textContent = picked.size ? `Type ${flags[flag].form} first.` : "Click on a face first.";
    return;
  }
  given.push({ flag, names: [...picked], value });
  picked.clear();
  update();
};
for (const button of document.querySelectorAll("[data-copies]")) {
  button.onclick = () => { byId(button.dataset.copies).select(); document.execCommand("copy"); };
}
for (const name of materials) byId("material").add(new Option(name));
byId("stating").hidden = hasUnit;
byId("job").onchange = chooseJob;
byId("condition").onchange = byId("material").onchange = byId("units").onchange = update;
chooseJob();
