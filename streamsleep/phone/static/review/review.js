// Steps through a night's epochs, and saves each correction as it is made.

import { ask, token } from "../api.js";
import { byId, listFigures, say } from "../dom.js";
import { recall, remember } from "../memory.js";
import { EPOCH_S, figuresOf, percent, SCORED, STAGE_OF } from "../stages.js";
import { drawChannels } from "./channels.js";
import { Edits } from "./edits.js";
import { drawOverview, epochUnder } from "./overview.js";
import { showSaving } from "./saving.js";
import { drawWave } from "./wave.js";

const HALF_HEIGHTS_UV = [10, 25, 50, 75, 100, 150, 250, 500, 1000, 5000], MOST_WAVES = 50, RETRY_MS = 2000;
const query = new URLSearchParams(location.search), path = `nights/${encodeURIComponent(query.get("night"))}`;
const stageButtons = [...byId("stages").children];

const waves = new Map(), doubted = [];
let edits = null, night = null, epoch = 0, zoom = HALF_HEIGHTS_UV.indexOf(150);
let events = [], searchedEpochs = 0, eventsProblem = "";
let failedEpoch = null, loading = null, showsAll = recall("channels") ?? true;

const count = () => night.stages.length;

// The one that is scored has been drawn already.
const otherChannels = (index) => night.channels.map((channel, row) => ({ ...channel, row })).filter(({ name }) => name !== night.channel[index]);

function waveOf(index) {
  if (!waves.has(index)) {
    const entry = { wave: null };
    const traces = showsAll && otherChannels(index).length ? edits.read(`/epochs/${index}/channels`) : undefined;
    entry.ready = Promise.all([edits.read(`/epochs/${index}`), traces]).then(([wave, traces]) => (entry.wave = { ...wave, traces }));
    entry.ready.catch(() => waves.delete(index));
    waves.set(index, entry);
    if (waves.size > MOST_WAVES) waves.delete(waves.keys().next().value);
  }
  return waves.get(index);
}

// Blank until this epoch's samples have come: no key must score what another epoch shows.
function showWave() {
  const startS = epoch * EPOCH_S, wave = waves.get(epoch)?.wave, canvas = byId("wave");
  const inside = events
    .map((event) => ({ ...event, onset_s: event.onset_s - startS }))
    .filter((event) => event.onset_s < EPOCH_S && event.onset_s + event.duration_s > 0);
  const others = night.has_samples ? otherChannels(epoch) : [];
  Object.assign(byId("all"), { hidden: !others.length, ariaPressed: showsAll });
  drawChannels(byId("channels"), showsAll ? others : [], wave?.traces, HALF_HEIGHTS_UV[zoom]);
  drawWave(canvas, wave, inside, HALF_HEIGHTS_UV[zoom], failedEpoch === epoch);
  const spindles = inside.filter((event) => event.kind === "spindle").length;
  canvas.ariaLabel = wave ? `EEG of epoch ${epoch}. Spindles: ${spindles}. Slow waves: ${inside.length - spindles}.` : "Loading";
  const unit = night.unit_known ? "µV" : "µV (unit guessed)";
  say("channel", `${night.channel[epoch]}, negative up, ±${HALF_HEIGHTS_UV[zoom]} ${unit}; dotted lines 75 µV apart`);
}

function timeOfEpoch() {
  const ms = epoch * EPOCH_S * 1000;
  return night.start ? new Date(Date.parse(night.start) + ms).toLocaleTimeString() : `${new Date(ms).toISOString().slice(11, 19)} in`;
}

function show() {
  night = edits.night;
  showSaving(edits);
  const models = STAGE_OF[night.model_stages[epoch]], yours = night.corrections[epoch];
  const why = models === "UNS" ? ` (${night.quality[epoch].replace("_", " ")})` : `, ${percent(night.confidence[epoch])}`;
  say("verdict", `${yours ? `You: ${yours} · ` : ""}Model: ${models}${why}`);
  say("when", `of ${count()} · ${timeOfEpoch()}`);
  if (document.activeElement !== byId("epoch")) byId("epoch").value = epoch;
  for (const button of stageButtons) {
    const share = night.probabilities[epoch][SCORED.indexOf(button.dataset.stage)];
    button.ariaPressed = button.dataset.stage === (yours ?? models);
    button.querySelector("small").textContent = share === undefined || models === "UNS" ? "–" : percent(share);
  }
  byId("lights-off").ariaPressed = night.lights_off_s === epoch * EPOCH_S;
  byId("lights-on").ariaPressed = night.lights_on_s === (epoch + 1) * EPOCH_S;
  byId("restore").disabled = !yours;
  byId("undo").disabled = !edits.undoable.length;
  byId("redo").disabled = !edits.redoable.length;
  const corrected = Object.keys(night.corrections).length, lit = night.lights_off_s !== null || night.lights_on_s !== null;
  say("summary-title", `${lit ? "Lights off to on" : "Whole night"}${corrected ? `, with ${corrected} corrected` : ""}`);
  listFigures("summary", figuresOf(night.summary));
  drawOverview(byId("overview"), night, epoch);
  showWave();
}

async function loadWave() {
  const wanted = epoch;
  if (wanted + 1 < count()) waveOf(wanted + 1);
  const refusal = await waveOf(wanted).ready.then(() => null, (failure) => failure);
  if (wanted !== epoch) return;
  failedEpoch = refusal && wanted;
  showWave();
  // An outage has its own notice.
  say("problem", refusal?.status && refusal.message !== edits.trouble ? `The EEG cannot be shown. ${refusal.message}` : eventsProblem);
  if (refusal) loading = setTimeout(loadWave, RETRY_MS);
  else loadEvents();
}

// Again when the user reaches epochs that a running scorer has added.
async function loadEvents() {
  if (!night.has_samples || epoch < searchedEpochs) return;
  searchedEpochs = count();
  try {
    events = await edits.read("/events");
    eventsProblem = "";
    showWave();
  } catch (refusal) {
    searchedEpochs = 0;
    if (refusal.status) eventsProblem = `Spindles and slow waves cannot be marked. ${refusal.message}`;
  }
  if (failedEpoch === null) say("problem", eventsProblem);
}

function goTo(index = epoch) {
  epoch = Math.max(0, Math.min(count() - 1, index));
  if (failedEpoch !== epoch) failedEpoch = null;
  show();
  // Not for each epoch that a held key or a finger sweeps past.
  clearTimeout(loading);
  loading = setTimeout(() => {
    loadWave();
    query.set("epoch", epoch);
    history.replaceState(null, "", `?${query}${location.hash}`);
  }, 15);
}

// It always moves on, so that quick keys fall on their own epochs whatever fails. But a stage needs its waveform.
function score(stage) {
  edits.make(epoch, stage, epoch, async () => {
    const isShown = failedEpoch !== epoch && (await waveOf(epoch).ready.catch(() => false));
    if (!isShown) throw new Error("The EEG could not be shown.");
  });
  goTo(epoch + 1);
}

// Lights go off as the epoch begins, and on as it ends. The same key again takes the mark away.
function markLights(name, atS) {
  edits.make(name, night[name] === atS ? null : atS, epoch);
  show();
}

// The least certain epoch in bed that has been neither corrected nor shown by this key.
function goToDoubtful() {
  const isInBed = (index) => index * EPOCH_S >= (night.lights_off_s ?? 0) && index * EPOCH_S < (night.lights_on_s ?? Infinity);
  const isOpen = (index) => night.model_stages[index] !== "U" && !night.corrections[index] && !doubted.includes(index);
  const open = [...night.confidence.keys()].filter((index) => isInBed(index) && isOpen(index));
  if (!open.length) return say("verdict", "No epoch is left to check");
  doubted.push(open.reduce((least, index) => (night.confidence[index] < night.confidence[least] ? index : least)));
  goTo(doubted.at(-1));
}

function goBackToDoubtful() {
  if (doubted.at(-1) === epoch && doubted.length > 1) doubted.pop();
  if (doubted.length) goTo(doubted.at(-1));
}

function goToChange(step) {
  let index = epoch;
  while (night.stages[index] === night.stages[epoch]) index += step;
  goTo(index);
}

function setZoom(step) {
  zoom = Math.max(0, Math.min(HALF_HEIGHTS_UV.length - 1, zoom + step));
  showWave();
}

function onKey(event) {
  const key = event.key.toLowerCase(), isAltGr = event.getModifierState("AltGraph") || "[]".includes(key);
  if (event.target === byId("epoch") || (!isAltGr && (event.ctrlKey || event.metaKey || event.altKey) && !"zy".includes(key))) return;
  const shifted = event.shiftKey && { arrowleft: () => goToChange(-1), arrowright: () => goToChange(1), z: () => byId("redo").click() }[key];
  const button = [...document.querySelectorAll("[data-keys]")].find(({ dataset, hidden }) => !hidden && dataset.keys.split(" ").includes(key));
  const action = shifted || { p: goBackToDoubtful, home: () => goTo(0), end: () => goTo(Infinity) }[key] || (button && (() => button.click()));
  if (!action) return;
  event.preventDefault();
  action();
}

function listen() {
  const actions = {
    previous: () => goTo(epoch - 1),
    next: () => goTo(epoch + 1),
    doubtful: goToDoubtful,
    "lights-off": () => markLights("lights_off_s", epoch * EPOCH_S),
    "lights-on": () => markLights("lights_on_s", (epoch + 1) * EPOCH_S),
    undo: () => goTo(edits.undo()),
    redo: () => goTo(edits.redo()),
    restore: () => {
      edits.make(epoch, null, epoch);
      show();
    },
    discard: () => edits.discard(),
    dismiss: () => {
      edits.refused = [];
      show();
    },
    all: () => {
      remember("channels", (showsAll = !showsAll));
      waves.clear();
      goTo();
    },
    smaller: () => setZoom(1),
    larger: () => setZoom(-1),
  };
  for (const [id, action] of Object.entries(actions)) byId(id).onclick = action;
  for (const button of stageButtons) button.onclick = () => score(button.dataset.stage);
  byId("epoch").onchange = ({ target }) => {
    target.blur();
    goTo(Math.round(Number(target.value)));
  };
  const overview = byId("overview");
  overview.onpointerdown = overview.onpointermove = (event) => event.buttons && goTo(epochUnder(event, overview, count()));
  addEventListener("keydown", onKey);
  addEventListener("resize", show);
  addEventListener("beforeunload", (event) => edits.waiting.length && event.preventDefault());
}

async function start() {
  byId("back").hash = location.hash;
  if (!token) return say("problem", "This page needs its token. Open the address that `streamsleep view` prints.");
  night = await ask(path);
  edits = new Edits(path, night, show);
  const date = night.date && new Date(`${night.date}T12:00`).toLocaleDateString([], { day: "numeric", month: "short", year: "numeric" });
  say("title", night.number === null ? night.name : `Night ${night.number}, ${date}`);
  document.querySelector("main").hidden = false;
  listen();
  goTo(Math.round(Number(query.get("epoch"))) || 0);
}

start().catch((refusal) => say("problem", `The night cannot be opened. ${refusal.message}`));
