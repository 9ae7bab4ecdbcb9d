// The bench: readings, jobs, a calibration's maps, the codebook and single elements.
// It uses the helpers and the state of page.js.
"use strict";

const SHOWN_READINGS = 200;
const READ_EVERY_MS = 400;
const UNFINISHED = ["running", "waiting"];

let readings = [];
let shownJob = null;  // the id and status of the job whose details are on the page
let calibrationJob = null;

const isBusy = () => UNFINISHED.includes(state?.job?.status);
const degrees = (angles) => angles.map((angle) => `${angle.toFixed(1)}°`).join(", ");

// Called with each new state.
function showBench() {
  const { entries, index } = state.codebook;
  $("entry").textContent = !entries ? "No codebook is loaded."
    : index === null ? `${entries} entries. None is latched.` : `Entry ${index} of 0 to ${entries - 1} is latched.`;
  // They stay focusable while they are unavailable, so that the keyboard keeps its place.
  const setAvailable = (selector, available) =>
    document.querySelectorAll(selector).forEach((button) => button.setAttribute("aria-disabled", !available));
  setAvailable("#codebook button", entries > 0 && !isBusy());
  setAvailable("#toggle button, #steer button:not(#drop), #use", !isBusy());
  setAvailable("#start button", described.has_instrument && !isBusy());
  setAvailable("#cancel", isBusy());
  $("job-source").textContent = hasBenchSource() ? "with the daemon's own source" : "with the beam's source";
  $("no-instrument").hidden = described.has_instrument;
  $("reading-switch").hidden = !described.has_instrument;
  [$("row").max, $("column").max] = [surface.rows - 1, surface.columns - 1];
  showJob(state.job);
}

// ----- Readings

async function followReadings() {
  try {
    if (state && !document.hidden) {
      if (described.has_instrument && $("reading-on").checked && !isBusy()) await readMeter();
      const last = readings.at(-1)?.number ?? 0;
      const more = (await (await api(`readings?after=${last}`)).json()).readings;
      readings = [...readings, ...more].slice(-SHOWN_READINGS);
      if (more.length) drawReadings();
    }
  } catch {
    readings = [];  // the daemon is away, and counts from 1 again when it is back
  }
  setTimeout(followReadings, READ_EVERY_MS);
}

async function readMeter() {
  await attempt("meter-error", () => api("measure", {}).catch((error) => {
    if (error.status === 409) return;  // the states changed meanwhile, or a job has started
    $("reading-on").checked = false;
    throw error;
  }));
}

// The meter's zero is arbitrary, so the predictions are shifted to meet the strong readings.
function predictedLevels() {
  const known = readings.filter((one) => one.gain_db !== null);
  const top = Math.max(...known.map((one) => one.gain_db));
  const shifts = known.filter((one) => one.gain_db > top - 10).map((one) => one.level_db - one.gain_db);
  const shift = shifts.sort((a, b) => a - b)[Math.floor(shifts.length / 2)];
  return [readings.map((one) => (one.gain_db === null ? null : one.gain_db + shift)), shift];
}

function drawReadings() {
  const canvas = $("readings"), pen = canvas.getContext("2d"), margin = 52;
  const levels = readings.map((one) => one.level_db), [predicted, shift] = predictedLevels();
  const top = 5 * Math.ceil((Math.max(...levels) + 1) / 5);
  const bottom = Math.max(top - 50, Math.min(top - 10, 5 * Math.floor((Math.min(...levels) - 1) / 5)));
  const x = (index) => margin + 4 + (canvas.width - margin - 12) * index / Math.max(readings.length - 1, 30);
  const y = (level) => 12 + (canvas.height - 24) * Math.min(1, Math.max(0, (top - level) / (top - bottom)));
  pen.clearRect(0, 0, canvas.width, canvas.height);
  pen.font = "18px sans-serif";
  for (let level = top; level >= bottom; level -= top - bottom > 25 ? 10 : 5) {
    pen.fillStyle = "#8884";
    pen.fillRect(margin, y(level), canvas.width, 1);
    pen.fillStyle = "#888";
    pen.fillText(level, 4, y(level) + 6);
  }
  pen.fillStyle = "#e69f00";
  predicted.forEach((level, index) => level !== null && pen.fillRect(x(index) - 5, y(level) - 1, 10, 3));
  pen.fillStyle = "#2a8fc9";
  levels.forEach((level, index) => {
    pen.beginPath();
    pen.arc(x(index), y(level), 3, 0, 2 * Math.PI);
    pen.fill();
  });
  const gain = readings.at(-1).gain_db;
  $("level").textContent = `${levels.at(-1).toFixed(1)} dB`;
  $("predicted").textContent = gain === null ? "none, since the receiver's direction is unknown"
    : `${predicted.at(-1).toFixed(1)} dB, which is a gain of ${gain.toFixed(1)} dB and a fitted offset of ${shift.toFixed(1)} dB`;
}

// ----- Jobs

function startJob(kind) {
  const request = { kind, ...(hasBenchSource() ? {} : typedSource()) };
  if (kind === "calibrate") {
    const point = $("receiver").value.trim();
    if (point) request.to_point = [point.split(/[,;\s]+/).map(Number)];
    else request[`to${anglesKey}`] = [typedAngles("to")];
  }
  attempt("job-error", () => api("jobs", request));
}

function showJob(job) {
  $("job").hidden = !job;
  if (!job) return;
  const { stage, done, total, last } = job.progress, isOn = UNFINISHED.includes(job.status);
  $("job-status").textContent = `The ${job.kind} job is ${isOn && job.readings === "client" ? "running for a client" : job.status}.`;
  $("progress").hidden = !isOn;
  if (total) Object.assign($("progress"), { max: total, value: done });
  else $("progress").removeAttribute("value");
  $("job-progress").textContent = !isOn ? ""
    : last ? `${last.status}${last.to ? ` at θ, φ = ${degrees(last.to)}` : ""}, after ${done} readings`
    : `${stage}${total ? `: ${done} of ${total}` : ""}`;
  const key = `${job.id} ${isOn}`;
  if (key === shownJob) return;
  shownJob = key;
  for (const id of ["verdict", "job-warnings", "files"]) $(id).replaceChildren();
  if (!isOn) attempt("job-error", async () => showOutcome(await (await api(`jobs/${job.id}`)).json()));
}

async function showOutcome(job) {
  $("verdict").textContent = job.error ? `It failed: ${job.error}` : job.result ? verdictOf(job.kind, job.result) : "";
  fill("job-warnings", job.warnings.map((text) => [text, ""]));
  $("files").replaceChildren(...job.files.filter((name) => name !== "maps.json").map((name) =>
    Object.assign(document.createElement("button"), { textContent: `Save ${name}`, onclick: () => save(job.id, name) })));
  if (!job.files.includes("maps.json")) return;
  const maps = await (await api(`jobs/${job.id}/files/maps.json`)).json();
  calibrationJob = job.id;
  $("calibration").hidden = false;
  $("trust").textContent = job.result.trusted ? "Trusted" : "Not trusted";
  $("trust").classList.toggle("good", job.result.trusted);
  $("use").hidden = !job.result.trusted;
  $("in-use").textContent = "";
  drawMap("magnitude", maps.magnitude_db, maps.suspected_dead, "dB", 3);
  drawMap("phase", maps.phase_deg, maps.suspected_dead, "°", 90);
}

function verdictOf(kind, result) {
  const level = `It measured ${result.measured_db?.toFixed(1)} dB.`;
  if (kind === "calibrate") return `Verdict: ${result.verdict}`;
  if (kind === "sweep") return `It took ${result.steps.length} steps.`;
  if (kind !== "find" && kind !== "track") return level;
  if (!result.to) return "No receiver was found.";
  const doubt = kind === "track" ? "" : ` ± ${result.error_deg.toFixed(1)}°: ${result.sure ? "sure" : "unsure"}`;
  const twin = result.twin ? ` Its twin at ${degrees(result.twin)} fits as well.` : "";
  return `The receiver ${kind === "track" ? "was last" : "is"} at θ, φ = ${degrees(result.to)}${doubt}.${twin} ${level}`;
}

// A plain link could not send the token.
function save(jobId, name) {
  attempt("job-error", async () => {
    const href = URL.createObjectURL(await (await api(`jobs/${jobId}/files/${name}`)).blob());
    Object.assign(document.createElement("a"), { href, download: name }).click();
    setTimeout(() => URL.revokeObjectURL(href), 60000);
  });
}

// The colours span the elements that are alive, and at least `leastSpan`.
function drawMap(name, grid, dead, unit, leastSpan) {
  const deadKeys = new Set(dead.map(String)), isDead = (r, c) => deadKeys.has(`${r},${c}`);
  const alive = grid.flatMap((row, r) => row.filter((_, c) => !isDead(r, c) && !isAbsent(r, c))).sort((a, b) => a - b);
  const [least, most] = [alive[0] ?? 0, alive.at(-1) ?? 0], spare = Math.max(0, leastSpan - (most - least)) / 2;
  const [low, high] = [least - spare, most + spare];
  drawGrid($(`${name}-map`), grid, (value, r, c) => (isDead(r, c) ? "#00c48c" : `rgb(${heat((value - low) / (high - low)).join(" ")})`));
  [$(`${name}-low`).textContent, $(`${name}-high`).textContent] = [low, high].map((end) => `${end.toFixed(unit === "°" ? 0 : 1)} ${unit}`);
}

// ----- The codebook, and single elements

function stepCodebook(change) {
  const { entries, index } = state.codebook;
  const next = index === null ? (change > 0 ? 0 : entries - 1) : (index + change + entries) % entries;
  attempt("states-error", () => api("codebook/step", { index: next }));
}

// The whole control line moves to its next state. The daemon knows which elements share it.
function toggle() {
  attempt("states-error", () => api("toggle", { row: $("row").valueAsNumber, column: $("column").valueAsNumber }));
}

function ifAvailable(action) {
  return (event) => {
    event.preventDefault();
    if ((event.submitter ?? event.currentTarget).getAttribute("aria-disabled") !== "true") action(event);
  };
}

for (const button of document.querySelectorAll("#start button")) button.onclick = ifAvailable(() => startJob(button.value));
$("cancel").onclick = ifAvailable(() => attempt("job-error", () => api(`jobs/${state.job.id}/cancel`, {})));
$("use").onclick = ifAvailable(() => attempt("job-error", async () => {
  await api(`jobs/${calibrationJob}/use`, {});
  $("in-use").textContent = "The daemon now steers with this calibration.";
}));
$("previous").onclick = ifAvailable(() => stepCodebook(-1));
$("next").onclick = ifAvailable(() => stepCodebook(1));
$("toggle").onsubmit = ifAvailable(toggle);
$("states").onclick = ({ offsetX, offsetY, target }) => {
  const { width, height, stagger } = cellsOf(target), scale = target.width / target.clientWidth;
  const row = Math.floor(offsetY * scale / height), column = Math.floor(offsetX * scale / width - stagger * (row % 2));
  if (row >= surface.rows || column < 0 || column >= surface.columns || isAbsent(row, column)) return;
  [$("row").value, $("column").value] = [row, column];
  if (!isBusy()) toggle();
};
followReadings();
follow();
