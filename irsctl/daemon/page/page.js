"use strict";

const RANGE_DB = 35;
const DEGREE = Math.PI / 180;
const HEAT = [[0, 0, 4], [81, 18, 124], [183, 55, 121], [252, 137, 97], [252, 253, 191]];
const $ = (id) => document.getElementById(id);

let surface = null;
let state = null;
let drawnVersion = null;
let drawing = false;
let shownRequest = null;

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

function describe(described) {
  surface = described.surface;
  document.title = $("name").textContent = `irsctl: ${described.name}`;
  const size = `${surface.rows} × ${surface.columns} elements, ${surface.states} states`;
  $("surface").textContent = `${size}, ${described.frequency_hz / 1e9} GHz`;
  $("key").textContent = surface.states === 2 ? "Amber is state 0, blue is state 1." : "Hue follows the state, from red at 0.";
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
  $("gain").textContent = state.gains_db?.map((gain) => `${gain.toFixed(2)} dB`).join(", ") ?? "no beam";
  fill("warnings", (state.warnings ?? []).map((text) => [text, ""]));
  fill("tiles", state.tiles.map((tile) =>
    tile.ok ? [`${tile.address}: ${tile.protocol}${tile.serial && `, serial ${tile.serial}`}`, "good"] : [tile.error, "bad"]));
  if (JSON.stringify(state.request) !== shownRequest) {  // or typing would be overwritten
    shownRequest = JSON.stringify(state.request);
    setAngles("to", state.request?.to?.[0]);
    setAngles("source", state.source?.length === 2 ? state.source : null);
  }
  drawStates();
  refreshPattern();
}

function fill(id, items) {
  const item = ([textContent, className]) => Object.assign(document.createElement("li"), { textContent, className });
  $(id).replaceChildren(...items.map(item));
}

function setAngles(end, angles) {
  if (angles) [$(`${end}-theta`).value, $(`${end}-phi`).value] = angles.map((angle) => +angle.toFixed(2));
}

function drawStates() {
  const canvas = $("states"), pen = canvas.getContext("2d");
  pen.clearRect(0, 0, canvas.width, canvas.height);
  const stagger = surface.lattice === "triangular" ? 0.5 : 0;
  const [across, down] = surface.pitch_m;
  const scale = canvas.width / Math.max((surface.columns + stagger) * across, surface.rows * down);
  const [width, height] = [across * scale, down * scale], gap = Math.min(width, height) > 6 ? 1 : 0;
  state.states?.forEach((row, r) => row.forEach((value, c) => {
    pen.fillStyle = surface.states === 2 ? ["#e69f00", "#1f4e79"][value] : `hsl(${360 * value / surface.states} 65% 50%)`;
    pen.fillRect((c + stagger * (r % 2)) * width, r * height, width - gap, height - gap);
  }));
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
  mark(pen, state.source ?? [0, 0], "#56b4e9", 4, Math.PI / 4);
  for (const end of [...to, ...to_point]) mark(pen, end, "#00c48c", 24, 0);
  for (const lobe of state.grating_lobes ?? []) mark(pen, [lobe.theta_deg, lobe.phi_deg], "#ff7b1a", 4, 0);
  for (const end of [...nulls.map((one) => one.slice(0, 2)), ...null_point.map((one) => one.slice(0, 3))]) {
    for (const turn of [1, 3]) mark(pen, end, "#fff", 2, turn * Math.PI / 4);
  }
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

async function steer() {
  const angles = (end) => [$(`${end}-theta`).valueAsNumber, $(`${end}-phi`).valueAsNumber];
  try {
    await api("steer", { to: [angles("to")], source: angles("source") });
    $("error").hidden = true;
  } catch (error) {
    $("error").textContent = `Failed: ${error.message}`;
    $("error").hidden = false;
  }
}

$("steer").onsubmit = (event) => { event.preventDefault(); steer(); };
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
for (let x = 0, pen = $("scale").getContext("2d"); x < 200; x++) {
  pen.fillStyle = `rgb(${heat(x / 200).join(" ")})`;
  pen.fillRect(x, 0, 1, 1);
}
follow();
