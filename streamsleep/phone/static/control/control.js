// The control room: asks the scorer for news a few times a second, and sends it the experimenter's keys.

import { ask, newId } from "../api.js";
import { byId, say } from "../dom.js";
import { recall, remember } from "../memory.js";
import { drawMarks } from "./marks.js";
import { showChannels, showPanel } from "./panel.js";
import { Signals } from "./signals.js";
import { Playhead, Traces } from "./traces.js";

const ASK_EVERY_MS = 125, ASK_AGAIN_MS = 1000, ANSWER_MS = 4000;
const GAINS_UV = [20, 50, 100, 150, 200, 300, 500, 1000, 2000]; // From one row to the next.
const SPARE_PX = 32, REPAINT_MS = 400; // As control.css widens the sheet.
const ECG_UV = 2000;
const FOR_A_RULE = ["pause", "resume", "louder", "quieter", "cue"];
const NEEDS_CONTROL = "The control room needs the control token. Open the address that `streamsleep phone --control` prints.";

const traces = new Traces(byId("traces"));
let view = null, signals = null, layout = null, scored = "", playhead = new Playhead(), painted = {};
let chosenRule = null, noteAtS = null, sent = Promise.resolve(), answers = 0;

const isUnblinded = () => byId("show-sham").checked;

function takeSignals(news) {
  // After a gap or a change, it starts again with all that the scorer has kept.
  const key = JSON.stringify([view.device, view.night.session, view.night.start, news.rate_hz, news.channels]);
  if (signals && key !== layout) return void (signals = null);
  if (news.first !== signals?.end) [signals, layout, playhead] = [new Signals(news), key, new Playhead()];
  if (!recall("control gain")) byId("gain").value = news.channels.length > 3 ? 200 : 500; // Few rows are tall.
  signals.append(news.samples);
  scored = news.scored;
  showChannels(news);
}

async function askForNews() {
  const query = new URLSearchParams({ device: byId("device").value, since: signals?.end ?? 0, sham: isUnblinded() ? "show" : "hide" });
  const before = answers, news = await ask(`control?${query}`, undefined, ANSWER_MS);
  // A command or a choice may have overtaken it.
  if (answers !== before || byId("device").value !== query.get("device") || (query.get("sham") === "show" && !isUnblinded())) return;
  view = news;
  document.querySelector("main").hidden = false;
  if (!view.rules.some(({ name }) => name === chosenRule)) chosenRule = null;
  if (view.signals) takeSignals(view.signals);
  else signals = null;
  showPanel(view, chosenRule, isUnblinded());
}

async function keepAsking() {
  let problem = "";
  try {
    if (!document.hidden) await askForNews();
  } catch (refusal) {
    problem = [401, 403].includes(refusal.status) ? NEEDS_CONTROL : refusal.status === 404 ? "No scorer is running." : refusal.message;
  }
  say("problem", problem);
  document.body.classList.toggle("offline", Boolean(problem));
  setTimeout(keepAsking, problem ? ASK_AGAIN_MS : ASK_EVERY_MS);
}

function drawFrame(beforeMs) {
  requestAnimationFrame((nowMs) => {
    drawFrame(nowMs);
    byId("sheet").style.visibility = signals ? "" : "hidden";
    if (signals && view.night && traces.canvas.width > SPARE_PX * devicePixelRatio && traces.canvas.height) scroll(nowMs, nowMs - beforeMs);
  });
}

// The sheet is wider than its window, and painted a little ahead. Most frames only slide it, which costs the page nothing.
function scroll(nowMs, elapsedMs) {
  const { width } = traces.canvas, spare = SPARE_PX * devicePixelRatio, perS = (width - spare) / byId("span").value;
  const newestS = signals.endS - 1 / signals.rateHz, atS = playhead.advance(newestS, Math.max(0, elapsedMs) / 1000);
  let ahead = (painted.edgeS - atS) * perS;
  if (!(ahead > -1 && ahead <= spare && nowMs - painted.atMs < REPAINT_MS)) {
    const gains = { eeg: Number(byId("gain").value), emg: Number(byId("emg-gain").value), ecg: ECG_UV }, spanS = width / perS;
    const edgeS = traces.draw(signals, Math.min(newestS, atS + spare / perS), { spanS, gains, scored });
    drawMarks(byId("marks"), view.night, edgeS, spanS);
    [painted, ahead] = [{ edgeS, atMs: nowMs }, (edgeS - atS) * perS];
  }
  byId("sheet").style.transform = `translateX(${Math.round(ahead) / devicePixelRatio}px)`;
}

// One after the other, in the order of the keys. None is kept for later, since a late cue would be a wrong one.
function send(action, fields = {}) {
  const body = { device: view.device, rule: FOR_A_RULE.includes(action) ? chosenRule : null, command: newId(), ...fields };
  const done = sent.then(async () => {
    const seen = action === "resume" ? view.state : null; // So that it ends no pause that this page has not shown.
    try {
      view.state = (await ask(`control/${action}`, { ...body, seen }, ANSWER_MS)).state;
      answers++;
      say("refusal", "");
      return true;
    } catch (refusal) {
      say("refusal", refusal.status ? refusal.message : `${refusal.message} Look at the markers to see whether the command came through.`);
      return false;
    }
  });
  return (sent = done);
}

// The marker belongs to the moment of the key, and not to the end of the typing.
function openNote() {
  noteAtS = view.night?.now_s ?? null;
  byId("note").hidden = false;
  byId("note-text").focus();
}

function closeNote() {
  byId("note-text").value = "";
  byId("note-text").blur();
  byId("note").hidden = true;
}

function changeSetting(id, index) {
  byId(id).selectedIndex = Math.max(0, Math.min(byId(id).length - 1, index));
  remember(`control ${id}`, byId(id).value);
  painted = {};
}

function chooseRule(name) {
  chosenRule = name ?? null;
  showPanel(view, chosenRule, isUnblinded());
}

function onKey(event) {
  // Some keyboards need AltGr or Option for a bracket.
  const key = event.key.toLowerCase(), isShortcut = event.metaKey || ((event.ctrlKey || event.altKey) && !"[]".includes(key));
  if (event.target === byId("note-text")) return key === "escape" && closeNote();
  if (!view || isShortcut || event.repeat) return;
  const button = [...byId("commands").children].find(({ dataset }) => dataset.keys.split(" ").includes(key));
  if (button) button.click();
  else if (key === "t") changeSetting("span", 1 - byId("span").selectedIndex);
  else if (/^\d$/.test(key)) chooseRule(view.rules[key - 1]?.name);
  else if (["arrowup", "arrowdown"].includes(key) && event.target.tagName !== "SELECT") {
    changeSetting("gain", byId("gain").selectedIndex + (key === "arrowup" ? -1 : 1));
  } else return;
  event.preventDefault();
}

for (const [id, usual] of [["gain", 200], ["emg-gain", 100], ["span", 30]]) {
  if (id !== "span") byId(id).append(...GAINS_UV.map((uv) => new Option(`${uv} µV a row`, uv)));
  byId(id).value = recall(`control ${id}`) ?? usual;
  byId(id).onchange = () => changeSetting(id, byId(id).selectedIndex);
}
for (const button of byId("commands").children) {
  button.onclick = () => (button.dataset.action === "note" ? openNote() : send(button.dataset.action));
}
byId("note").onsubmit = async (event) => {
  event.preventDefault();
  const text = byId("note-text").value.trim() || "marker";
  closeNote(); // At once, so that the next key is a command again.
  if (!(await send("note", { text, at_s: noteAtS })) && byId("note").hidden) {
    byId("note").hidden = false;
    byId("note-text").value = text;
  }
};
byId("rules").onclick = ({ target }) => {
  const name = view.rules[[...byId("rules").children].indexOf(target.closest("li"))]?.name;
  chooseRule(name === chosenRule ? null : name);
};
byId("back").hash = location.hash;
addEventListener("keydown", onKey);
new ResizeObserver(([{ contentRect }]) => {
  const size = { width: Math.round(contentRect.width * devicePixelRatio), height: Math.round(contentRect.height * devicePixelRatio) };
  for (const id of ["traces", "marks"]) Object.assign(byId(id), size);
  traces.forget();
  painted = {};
}).observe(byId("sheet"));
drawFrame(performance.now());
keepAsking();
