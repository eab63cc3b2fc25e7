// The words beside the traces: the stage, each rule's state, and the markers so far.

import { byId, element, offerChoices, say } from "../dom.js";
import { drawNight } from "../hypnogram.js";
import { percent } from "../stages.js";
import { cueWords, timeOf } from "./marks.js";

const LEAST_EPOCHS = 120;
const SPEAKER = { none: "Nothing is played: --speaker none.", gone: "The speaker has gone. Cues are silent until it is back." };
const shown = new Map();

const ago = (seconds) => (seconds < 120 ? `${Math.max(0, Math.round(seconds))} s ago` : `${Math.round(seconds / 60)} min ago`);
const level = (volume) => String(Number(volume.toPrecision(2)));

// Rebuilding what has not changed would end a selection, and a screen reader would say it again.
function whenChanged(id, content, draw) {
  const key = JSON.stringify(content);
  if (shown.get(id) !== key) draw(byId(id));
  shown.set(id, key);
}

function wordsOf(rule, number, view, unblinded) {
  const { count, max_count, last, volume, max_volume } = rule, isHidden = rule.has_sham && !unblinded;
  return {
    name: `${view.rules.length > 1 && number < 10 ? `${number} · ` : ""}${rule.name}`,
    waiting: rule.waiting,
    count: count === undefined ? "" : `${count}${max_count ? ` of ${max_count}` : ""} ${count === 1 && !max_count ? "cue" : "cues"}`,
    last: last ? `last ${ago(view.night.now_s - last.at_s)}${last.sound || last.sham ? `: ${cueWords(last)}` : ""}` : "",
    volume: volume ? `volume ${isHidden ? "up to " : ""}${level(volume)} (limit ${level(max_volume)})` : "",
  };
}

// The elements stay, so that a click is not lost while their words change.
function showRules(view, chosen, unblinded) {
  whenChanged("rules", view.rules.map(({ name }) => name), (list) => list.replaceChildren(...view.rules.map(() => element("li", {}))));
  view.rules.forEach((rule, n) => {
    const item = byId("rules").children[n];
    Object.assign(item, { className: rule.paused ? "paused" : "", ariaCurrent: rule.name === chosen ? "true" : null });
    for (const [className, words] of Object.entries(wordsOf(rule, n + 1, view, unblinded))) {
      const line = item.querySelector(`.${className}`) ?? item.appendChild(element("span", { className }));
      if (line.textContent !== words) line.textContent = words;
    }
  });
  const scope = chosen ? "Keys act on the framed rule. 0 chooses all." : "Keys act on all rules. 1 to 9 choose one.";
  say("chosen", view.rules.length > 1 ? scope : view.rules.length ? "" : "There are none. Start the scorer with --rules.");
  byId("unblind").hidden = !view.rules.some((rule) => rule.has_sham);
}

export function showPanel(view, chosen, unblinded) {
  const { night, devices } = view;
  say("title", ["Control room", view.participant, devices.length === 1 && view.device].filter(Boolean).join(" · "));
  offerChoices(byId("device"), new Map(devices.map((name) => [name, name])), view.device);
  byId("device").hidden = devices.length < 2;
  const stage = night?.has_signal ? night.stage : undefined, sureness = stage && stage !== "UNS" ? ` ${percent(night.confidence)}` : "";
  say("stage", stage ? stage + sureness : night?.has_signal ? "No stage yet" : night ? "No signal" : "Waiting for the headband");
  whenChanged("stage", stage ?? "", (line) => (line.dataset.stage = stage ?? ""));
  say("speaker", SPEAKER[view.speaker] ?? "");
  byId("event-legend").hidden = !(byId("no-events").hidden = view.detects_events);
  showRules(view, chosen, unblinded);
  if (!night) return;
  const lineOf = ({ at_s, label }) => element("li", {}, element("time", {}, timeOf(night, at_s)), label);
  whenChanged("markers", night.markers, (list) => list.replaceChildren(...night.markers.map(lineOf).reverse()));
  const hypnogram = { stages: night.hypnogram, start: new Date(1000 * night.start).toISOString() };
  whenChanged("hypnogram", [hypnogram, innerWidth], (svg) => drawNight(svg, hypnogram, Math.max(LEAST_EPOCHS, night.hypnogram.length)));
  byId("marks").ariaLabel = `${night.cues.length} cues and ${night.events.length} events in the last half minute`;
}

export function showChannels({ channels, scored, unit_known }) {
  const lineOf = ({ name, kind, unit }) => element("li", { title: `${name} (${kind}${unit && `, ${unit}`})`, className: name === scored ? "scored" : "" }, name);
  whenChanged("channels", [channels, scored], (list) => list.replaceChildren(...channels.map(lineOf)));
  byId("channels").classList.toggle("crowded", channels.length > 32);
  byId("emg").hidden = !channels.some(({ kind }) => kind === "emg");
  byId("unit").hidden = unit_known;
}
