"use strict";

const RANGE_DB = 35;
const DEGREE = Math.PI / 180;
const HEAT = [[0, 0, 4], [81, 18, 124], [183, 55, 121], [252, 137, 97], [252, 253, 191]];
const $ = (id) => document.getElementById(id);

let described = null;  // the daemon's answer to GET surface
let surface = null;
let absent = new Set();  // the numbers of the places without an element, in reading order
let state = null;
let drawnVersion = null;
let drawing = false;
let shownRequest = null;
let kept = {};  // what the last request had that the form has no field for
let anglesKey = "";  // the ending of the form's keys: "" or "_azel"

const KEPT = {
  source_point: (point) => `the source at (${point.join(", ")}) m`,
  null: (nulls) => `${nulls.length} null(s)`,
  null_point: (nulls) => `${nulls.length} null(s) at points`,
  low_sidelobes: () => "low sidelobes",
  band: (band) => `the band ${band.map((hertz) => hertz / 1e9).join(" to ")} GHz`,
  frequency_hz: (hertz) => `${hertz / 1e9} GHz`,
  max_loss_db: (loss) => `a loss of up to ${loss} dB`,
  uncertainty: (rms) => `an uncertainty of ${rms}`,
};

async function api(path, body, signal) {
  const headers = { "Content-Type": "application/json" };
  if (sessionStorage.token) headers.Authorization = `Bearer ${sessionStorage.token}`;
  const method = body ? "POST" : "GET";
  signal ??= AbortSignal.timeout(90000);
  const response = await fetch(`v1/${path}`, { method, headers, signal, body: JSON.stringify(body) });
  if (response.ok) return response;
  throw Object.assign(new Error((await response.json()).error), { status: response.status });
}

function setLink(text, good) {
  $("link").textContent = text;
  $("link").classList.toggle("good", good);
  $("link").classList.toggle("notice", good && !state.verified);
  $("live").classList.toggle("stale", !good);
}

// EventSource cannot send a token, so the stream is read by hand.
async function follow() {
  const silence = new AbortController();
  let timer = setTimeout(() => silence.abort(), 25000);
  try {
    describe(await (await api("surface")).json());
    const stream = (await api("events", undefined, silence.signal)).body;
    const reader = stream.pipeThrough(new TextDecoderStream()).getReader();
    $("login").hidden = true;
    $("live").hidden = false;
    drawnVersion = null;
    let text = "";
    for (let chunk; !(chunk = await reader.read()).done; ) {
      clearTimeout(timer);
      timer = setTimeout(() => silence.abort(), 25000);
      const events = (text + chunk.value).split("\n\n");
      text = events.pop();
      const latest = events.findLast((event) => event.startsWith("data: "));
      if (latest) show(JSON.parse(latest.slice(6)));
    }
  } catch (error) {
    if (error.status === 401) {
      setLink(sessionStorage.token ? "Wrong token" : "Token needed", false);
      $("login").hidden = false;
      return;
    }
  } finally {
    clearTimeout(timer);
  }
  setLink("Daemon unreachable", false);
  setTimeout(follow, 1000);
}

function describe(answer) {
  described = answer;
  surface = described.surface;
  absent = new Set((surface.absent ?? []).map(([row, column]) => row * surface.columns + column));
  $("source-name").textContent = surface.transmissive ? "Source, behind the surface" : "Source";
  $("assumed-side").textContent = surface.transmissive ? "behind" : "ahead";
  if (!shownRequest && hasBenchSource()) offerSource(described.source);
  document.title = $("name").textContent = `irsctl: ${described.name}`;
  const size = `${surface.rows} × ${surface.columns} elements${absent.size ? ` (${absent.size} absent)` : ""}, ${surface.states} states`;
  $("surface").textContent = `${size}, ${described.frequency_hz / 1e9} GHz`;
  $("key").textContent = surface.states === 2 ? "Amber is state 0, blue is state 1." : "Hue follows the state, from red at 0.";
}

const isAbsent = (row, column) => absent.has(row * surface.columns + column);
const hasBenchSource = () => Object.keys(described.source).length > 0;

// The source that the daemon was started with, unless the last beam states another.
function offerSource({ source, incident, source_point: point }) {
  keep({ ...kept, source_point: point ?? null });
  if (source ?? incident) setAngles("source", source ?? [-incident[0], incident[1]]);
}

const KNOWN = {
  "read-back": "Tiles confirmed",
  acknowledged: "Acknowledged, not read back",
  sent: "Sent, not acknowledged",
};

function show(next) {
  state = next;
  setLink(state.ok ? KNOWN[state.confirmation] : state.error ?? "Tile fault: states unknown", state.ok);
  $("known").textContent = state.verified ? "confirmed by read-back" : state.confirmation;
  $("simulated").hidden = !state.simulated;
  $("gain").textContent = state.request?.sector
    ? `${state.worst_gain_db.toFixed(2)} dB at worst`
    : state.gains_db?.map((gain) => `${gain.toFixed(2)} dB`).join(", ") ?? "no beam";
  $("budget").textContent = !state.request ? ""
    : state.path_gain_db === null ? `Radar cross-section ${state.rcs_dbsm.toFixed(1)} dBsm`
    : `Path gain ${state.path_gain_db.toFixed(1)} dB`;
  $("unaimed").hidden = Boolean(state.request);
  fill("warnings", (state.warnings ?? []).map((text) => [text, ""]));
  fill("tiles", state.tiles.map((tile) =>
    tile.ok ? [`${tile.address}: ${tile.protocol}${tile.serial && `, serial ${tile.serial}`}`, "good"] : [tile.error, "bad"]));
  if (state.request && JSON.stringify(state.request) !== shownRequest) {  // or typing would be overwritten
    shownRequest = JSON.stringify(state.request);
    keep(state.request);
    setAngles("to", state.request.to?.[0] ?? fromAzEl(state.to_azel[0]));
    setAngles("source", state.source.length === 2 ? state.source : fromAzEl(state.source_azel));
    const { source, incident, source_point: point } = state.request;
    if (!(source ?? incident ?? point) && hasBenchSource()) offerSource(described.source);
  }
  drawStates();
  showBench();
  refreshPattern();
}

function fill(id, items) {
  const item = ([textContent, className]) => Object.assign(document.createElement("li"), { textContent, className });
  $(id).replaceChildren(...items.map(item));
}

function keep(request) {
  kept = Object.fromEntries(Object.entries(request).filter(([key, value]) => key in KEPT && value !== null));
  $("kept").textContent = Object.entries(kept).map(([key, value]) => KEPT[key](value)).join(", ");
  $("keeping").hidden = !$("kept").textContent;
}

// Takes theta and phi, whichever the form shows. Behind the surface, it shows them from the rear normal.
function setAngles(end, [theta, phi]) {
  const direction = [Math.abs(theta) > 90 ? Math.sign(theta) * 180 - theta : theta, phi];
  const angles = anglesKey ? toAzEl(direction) : direction;
  [$(`${end}-theta`).value, $(`${end}-phi`).value] = angles.map((angle) => +angle.toFixed(2));
}

function typedAngles(end) {
  return [$(`${end}-theta`).valueAsNumber, $(`${end}-phi`).valueAsNumber];
}

function toAzEl([theta, phi]) {
  const [u, v] = [Math.cos(phi * DEGREE), Math.sin(phi * DEGREE)].map((part) => part * Math.sin(theta * DEGREE));
  return [Math.atan2(u, Math.cos(theta * DEGREE)) / DEGREE, Math.asin(v) / DEGREE];
}

function fromAzEl([azimuth, elevation]) {
  return directionAt(...placeOf(azimuth, elevation).map((part) => part * (1 - 1e-12)));
}

function placeOf(azimuth, elevation) {
  return [Math.cos(elevation * DEGREE) * Math.sin(azimuth * DEGREE), Math.sin(elevation * DEGREE)];
}

// The size of one element on a canvas, and the shift of every other row.
function cellsOf(canvas) {
  const stagger = surface.lattice === "triangular" ? 0.5 : 0, [across, down] = surface.pitch_m;
  const scale = canvas.width / Math.max((surface.columns + stagger) * across, surface.rows * down);
  return { width: across * scale, height: down * scale, stagger };
}

function drawGrid(canvas, grid, colourOf) {
  const { width, height, stagger } = cellsOf(canvas), gap = Math.min(width, height) > 6 ? 1 : 0;
  canvas.height = Math.ceil(surface.rows * height);  // this also clears it
  const pen = canvas.getContext("2d");
  grid?.forEach((row, r) => row.forEach((value, c) => {
    if (isAbsent(r, c)) return;
    pen.fillStyle = colourOf(value, r, c);
    pen.fillRect((c + stagger * (r % 2)) * width, r * height, width - gap, height - gap);
  }));
}

function drawStates() {
  drawGrid($("states"), state.states, (value) =>
    surface.states === 2 ? ["#e69f00", "#1f4e79"][value] : `hsl(${360 * value / surface.states} 65% 50%)`);
}

// One request at a time, so that a fast sweep cannot pile them up.
async function refreshPattern() {
  if (drawing || drawnVersion === state.version || !state.states) return;
  drawing = true;
  const wanted = state.version;
  try {
    drawPattern(await (await api("pattern?step_deg=1")).json());
    $("pattern").dataset.version = drawnVersion = wanted;
  } catch {
    $("pattern").getContext("2d").clearRect(0, 0, $("pattern").width, $("pattern").height);
  }
  setTimeout(() => { drawing = false; refreshPattern(); }, drawnVersion === wanted ? 100 : 2000);
}

function heat(share) {
  const at = Math.min(Math.max(share, 0), 0.9999) * (HEAT.length - 1), index = Math.floor(at);
  return HEAT[index].map((low, i) => low + (HEAT[index + 1][i] - low) * (at - index));
}

function directionAt(u, v) {
  return [Math.asin(Math.hypot(u, v)) / DEGREE, (Math.atan2(v, u) / DEGREE + 360) % 360];
}

function drawPattern({ gain_db: gain }) {
  const canvas = $("pattern"), pen = canvas.getContext("2d"), radius = canvas.width / 2;
  const top = Math.ceil(Math.max(...gain.map((row) => Math.max(...row))));
  const image = pen.createImageData(canvas.width, canvas.height);
  for (let y = 0; y < canvas.height; y++) {
    for (let x = 0; x < canvas.width; x++) {
      const [theta, phi] = directionAt((x + 0.5) / radius - 1, 1 - (y + 0.5) / radius);
      if (Number.isNaN(theta)) continue;
      const t = Math.min(Math.floor(theta), 89), p = Math.floor(phi);
      const along = (row) => row[p] + (row[(p + 1) % 360] - row[p]) * (phi - p);
      const level = along(gain[t]) + (along(gain[t + 1]) - along(gain[t])) * (theta - t);
      image.data.set([...heat(1 + (level - top) / RANGE_DB), 255], 4 * (y * canvas.width + x));
    }
  }
  pen.putImageData(image, 0, 0);
  [$("low").textContent, $("high").textContent] = [`${top - RANGE_DB} dB`, `${top} dB`];
  pen.font = "16px sans-serif";
  pen.strokeStyle = pen.fillStyle = "#fffa";
  pen.lineWidth = 1;
  for (const theta of [30, 60]) {
    const ring = radius * Math.sin(theta * DEGREE);
    pen.beginPath();
    pen.arc(radius, radius, ring, 0, 2 * Math.PI);
    pen.stroke();
    pen.fillText(`θ = ${theta}°`, radius - 28, radius + ring - 6);
  }
  pen.fillText("φ = 90°", radius - 28, 22);
  pen.fillText("φ = 0°", 2 * radius - 56, radius - 16);
  const { to = [], to_point = [], null: nulls = [], null_point = [] } = state.request ?? {};
  if (state.source) mark(pen, state.source, "#56b4e9", 4, Math.PI / 4);
  if (state.request?.sector) outline(pen, state.request.sector);
  for (const end of [...to, ...to_point]) mark(pen, end, "#00c48c", 24, 0);
  for (const lobe of state.grating_lobes ?? []) mark(pen, [lobe.theta_deg, lobe.phi_deg], "#ff7b1a", 4, 0);
  for (const end of [...nulls.map((one) => one.slice(0, 2)), ...null_point.map((one) => one.slice(0, 3))]) {
    for (const turn of [1, 3]) mark(pen, end, "#fff", 2, turn * Math.PI / 4);
  }
}

function outline(pen, [first, last, low, high]) {
  const radius = pen.canvas.width / 2;
  pen.beginPath();
  for (const [azimuth, from, to] of [[first, low, high], [last, high, low]]) {
    for (let step = 0; step <= 16; step++) {
      const [u, v] = placeOf(azimuth, from + (to - from) * step / 16);
      pen.lineTo(radius * (1 + u), radius * (1 - v));
    }
  }
  pen.closePath();
  pen.strokeStyle = "#00c48c";
  pen.lineWidth = 3;
  pen.stroke();
}

// An end is [theta, phi] or [x, y, z].
function mark(pen, end, colour, corners, turn) {
  const radius = pen.canvas.width / 2, sine = Math.sin(end[0] * DEGREE);
  const [u, v] = end.length === 2
    ? [sine * Math.cos(end[1] * DEGREE), sine * Math.sin(end[1] * DEGREE)]
    : end.map((part) => part / Math.hypot(...end));
  pen.beginPath();
  for (let corner = 0; corner < corners; corner++) {
    const angle = turn + 2 * Math.PI * corner / corners;
    pen.lineTo(radius * (1 + u) + 20 * Math.cos(angle), radius * (1 - v) + 20 * Math.sin(angle));
  }
  pen.closePath();
  pen.strokeStyle = colour;
  pen.lineWidth = 3;
  pen.stroke();
}

// Runs an action, and shows its failure in the element `errorId`.
async function attempt(errorId, action) {
  try {
    await action();
    $(errorId).hidden = true;
  } catch (error) {
    $(errorId).textContent = `Failed: ${error.message}`;
    $(errorId).hidden = false;
  }
}

function typedSource() {
  return kept.source_point ? { source_point: kept.source_point } : { [`source${anglesKey}`]: typedAngles("source") };
}

function steer() {
  attempt("error", () => api("steer", { ...kept, ...typedSource(), [`to${anglesKey}`]: [typedAngles("to")] }));
}

$("steer").onsubmit = (event) => { event.preventDefault(); steer(); };
$("source").oninput = () => keep({ ...kept, source_point: null });
$("drop").onclick = () => keep({});
$("angles").onchange = () => {
  const ends = ["to", "source"].map((end) => [end, anglesKey ? fromAzEl(typedAngles(end)) : typedAngles(end)]);
  anglesKey = $("angles").value;
  for (const [end, direction] of ends) setAngles(end, direction);
  for (const name of document.querySelectorAll(".first")) name.textContent = anglesKey ? "az" : "θ";
  for (const name of document.querySelectorAll(".second")) name.textContent = anglesKey ? "el" : "φ";
};
$("login").onsubmit = (event) => {
  event.preventDefault();
  sessionStorage.token = $("token").value;
  $("login").hidden = true;
  follow();
};
$("pattern").onclick = ({ offsetX, offsetY, target }) => {
  const angles = directionAt(2 * offsetX / target.clientWidth - 1, 1 - 2 * offsetY / target.clientHeight);
  if (Number.isNaN(angles[0])) return;
  setAngles("to", angles.map((angle) => +angle.toFixed(1)));
  steer();
};
for (const scale of document.querySelectorAll(".scale")) {
  for (let x = 0, pen = scale.getContext("2d"); x < 200; x++) {
    pen.fillStyle = `rgb(${heat(x / 200).join(" ")})`;
    pen.fillRect(x, 0, 1, 1);
  }
}
