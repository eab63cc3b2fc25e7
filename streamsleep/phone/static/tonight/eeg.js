// The live trace and the night's spectrogram. Each is asked for only while it is on the screen.

import { ask, site } from "../api.js";
import { byId, colour, freshPen, strokeWave } from "../dom.js";
import { LEFT } from "../hypnogram.js";
import { slotsFor } from "./view.js";

const TRACE_EVERY_MS = 250, RETRY_MS = 3000, DOZING_MS = 60e3, HALF_HEIGHTS_UV = [50, 100, 200, 500, 1000];
const RAMPS = {
  day: [[0, 0, 0], [26, 34, 44], [84, 62, 66], [160, 98, 62], [214, 176, 104]],
  night: [[0, 0, 0], [24, 0, 0], [64, 0, 0], [120, 4, 0], [190, 16, 0]],
};

const visible = new Set();
let device = null, hypnogram, isScoring = false, halfHeightUv = 100, touchedAt = 0;
let spectra = { session: null, bins: 1, columns: new Uint8Array() }, isAsking = false;

const isWatched = (id) => site.eeg && device !== null && visible.has(id) && !document.hidden;
const isNightMode = () => document.documentElement.classList.contains("night");
const about = (more) => new URLSearchParams({ device, ...more });
const quantile = (sorted, share) => sorted[Math.floor(share * (sorted.length - 1))];

function drawTrace({ samples_uv: samples, rate_hz: rate, channel, unit_known: unitKnown }) {
  const { pen, width, height } = freshPen(byId("trace")), middle = (height - 16) / 2;
  const reach = quantile(Float32Array.from(samples, Math.abs).sort(), 0.97);
  // The scale changes only when it is far off, so that slow waves look as large as they are.
  if (reach > halfHeightUv || reach < halfHeightUv / 6) halfHeightUv = HALF_HEIGHTS_UV.find((uv) => uv > 1.5 * reach) ?? 1000;
  pen.strokeStyle = colour("text");
  const y = (uv) => middle * (1 - Math.max(-1, Math.min(1, uv / halfHeightUv)));
  strokeWave(pen, samples, (n) => (n / samples.length) * width, y);
  pen.fillStyle = colour("quiet");
  pen.fillText(`${channel} · last ${Math.round(samples.length / rate)} s`, 0, height - 3, width - 110);
  pen.textAlign = "right";
  pen.fillText(`±${halfHeightUv} µV${unitKnown ? "" : ", guessed"}`, width, height - 3);
  byId("trace").dataset.samples = samples.filter((sample) => sample !== null).length;
}

function drawSpectrogram() {
  const { pen, width, height } = freshPen(byId("spectrogram")), { bins, columns } = spectra;
  const count = columns.length / bins, isScored = (epoch) => hypnogram?.stages[epoch] !== "U";
  const levels = columns.filter((level, n) => level && isScored(Math.floor(n / bins))).sort();
  byId("spectrogram").dataset.epochs = count;
  if (!levels.length || !width) return;
  const low = quantile(levels, 0.03), span = Math.max(1, quantile(levels, 0.99) - low);
  const ramp = RAMPS[isNightMode() ? "night" : "day"];
  const picture = new ImageData(count, bins);
  columns.forEach((level, n) => {
    const epoch = Math.floor(n / bins), place = Math.max(0, Math.min(0.999, (level - low) / span)) * (ramp.length - 1);
    const [from, to] = ramp.slice(Math.floor(place)), mix = from.map((part, k) => part + (to[k] - part) * (place % 1));
    if (level && isScored(epoch)) picture.data.set([...mix, 255], 4 * ((bins - 1 - (n % bins)) * count + epoch));
  });
  const sheet = Object.assign(document.createElement("canvas"), { width: count, height: bins });
  sheet.getContext("2d").putImageData(picture, 0, 0);
  pen.imageSmoothingQuality = "high";
  pen.drawImage(sheet, LEFT, 0, ((width - LEFT - 1) * count) / slotsFor(hypnogram), height);
  pen.fillStyle = colour("quiet");
  for (const [hz, words] of [[2, "2 Hz"], [12, "12"], [22, "22"]]) pen.fillText(words, 0, height * (1 - (2 * hz - 0.5) / bins) + 4);
}

// A page in night mode stays on for its alarm, with nobody looking, and nothing should move on it.
const isDozing = () => isNightMode() && performance.now() - touchedAt > DOZING_MS;

function drawPause() {
  const { pen, width, height } = freshPen(byId("trace"));
  Object.assign(pen, { fillStyle: colour("quiet"), textAlign: "center" });
  pen.fillText("Touch the screen to see the EEG", width / 2, height / 2);
  delete byId("trace").dataset.samples;
}

async function keepTracing() {
  let pauseMs = TRACE_EVERY_MS;
  try {
    if (isDozing()) "samples" in byId("trace").dataset && drawPause();
    else if (isScoring && isWatched("trace")) drawTrace(await ask(`trace?${about()}`, undefined, RETRY_MS));
  } catch {
    freshPen(byId("trace"));
    pauseMs = RETRY_MS;
  }
  setTimeout(keepTracing, pauseMs);
}

async function fetchSpectra() {
  const asking = spectra, since = asking.columns.length / asking.bins;
  if (isAsking || since >= (hypnogram?.stages.length ?? 0) - 1 || !isWatched("spectrogram")) return;
  isAsking = true;
  const answer = await ask(`spectrogram?${about({ since })}`).catch(() => null);
  const fresh = Uint8Array.from(atob(answer?.session === asking.session ? answer.columns : ""), (letter) => letter.charCodeAt(0));
  setTimeout(() => (isAsking = false), fresh.length ? 0 : RETRY_MS);
  if (!fresh.length) return;
  Object.assign(asking, { bins: answer.bins, columns: Uint8Array.from([...asking.columns, ...fresh]) });
  drawSpectrogram();
}

// `name` is the device on the page, or null while the scorer is away.
export function followEeg(name, news) {
  const session = news.hypnogram && `${news.hypnogram.session}`, slots = slotsFor(hypnogram);
  [device, hypnogram, isScoring] = [name, news.hypnogram, news.status?.status === "scoring"];
  const isNew = session !== spectra.session || hypnogram?.device !== spectra.device;
  if (isNew) spectra = { session, device: hypnogram?.device, bins: 1, columns: new Uint8Array() };
  byId("eeg").hidden = !site.eeg;
  byId("spectrogram").hidden = !site.eeg || (device === null && !spectra.columns.length);
  if (isNew || slots !== slotsFor(hypnogram)) drawSpectrogram();
  fetchSpectra();
}

export function setUpEeg() {
  const observer = new IntersectionObserver((entries) => {
    for (const { target, isIntersecting } of entries) visible[isIntersecting ? "add" : "delete"](target.id);
    fetchSpectra();
  });
  for (const id of ["trace", "spectrogram"]) observer.observe(byId(id));
  addEventListener("resize", drawSpectrogram);
  for (const sign of ["pointerdown", "pointermove", "keydown"]) addEventListener(sign, () => (touchedAt = performance.now()));
  keepTracing();
}
