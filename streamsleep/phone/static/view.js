// Puts messages on the page. Whatever came over the network is set as text, never as markup.

import { drawLatest, drawNight } from "./hypnogram.js";
import { clock, duration, now } from "./time.js";

const NAMES = { W: "Awake", N1: "Drowsy", N2: "Light sleep", N3: "Deep sleep", REM: "REM sleep", UNS: "Not scored" };
const SCORED = ["W", "N1", "N2", "N3", "REM"];
const SIGNALS = {
  ok: "good",
  missing: "missing. Is the band on and in range?",
  flat: "flat. Check the electrodes.",
  railed: "clipped. Check the electrodes.",
  not_finite: "not numbers. Check the device.",
};
const OVERDUE_MS = 45e3; // A status comes with every epoch.

const byId = (id) => document.getElementById(id);
const percent = (share) => `${Math.round(100 * share)}%`;

function element(name, ...children) {
  const made = document.createElement(name);
  made.append(...children);
  return made;
}

// Unchanged text is left alone, or a screen reader would say it again.
function say(id, text) {
  if (byId(id).textContent !== text) byId(id).textContent = text;
  byId(id).hidden = !text;
}

// What the page can say of its own freshness: [class, words].
function standing(connection, status, label) {
  if (connection === "signed out") return ["waiting", "This page needs its token"];
  if (connection === "refused") return ["stale", "The token was refused"];
  if (connection === "connecting") return ["waiting", "Connecting…"];
  if (connection === "lost") return ["stale", "Stale: no connection to the scorer. Trying again…"];
  if (!status || status.status === "waiting") return [label ? "stale" : "waiting", "Waiting for a headband"];
  if (status.status === "offline") return ["stale", "Offline: this night is not being scored"];
  if (status.status === "no signal") return ["stale", "Stale: no signal from the headband"];
  if (!(now() - Date.parse(status.time) < OVERDUE_MS)) return ["stale", `Stale: no news since ${clock(status.time)}`];
  return ["live", label ? "Live" : "Live: the first label comes after 30 s"];
}

export function showStanding(connection, status, label) {
  const [kind, words] = standing(connection, status, label);
  const needsToken = connection === "signed out" || connection === "refused";
  document.body.className = kind;
  say("state", words);
  byId("sign-in").hidden = !needsToken;
  document.querySelector("main").hidden = needsToken;
}

export function showDevices(names, chosen) {
  const select = byId("device"), levels = [...names.keys()].sort();
  // Rebuilding the list would close it under a finger.
  if (levels.length !== select.length || levels.some((level, n) => select.options[n].value !== level)) {
    select.replaceChildren(...levels.map((level) => new Option(names.get(level), level)));
  }
  if (select.value !== chosen) select.value = chosen;
  select.hidden = !levels.length;
}

function showLabel(label, status) {
  say("stage", label?.stage ?? "–");
  byId("stage").dataset.stage = label?.stage;
  byId("stage").classList.toggle("empty", !label);
  say("stage-name", NAMES[label?.stage] ?? "");
  say("confidence", label && label.stage !== "UNS" ? `${percent(label.confidence)} confident` : "");
  const bars = SCORED.map((stage) => {
    const share = percent(label?.probabilities?.[stage] ?? 0);
    const row = element("div", stage, element("i"), element("b", share));
    row.dataset.stage = stage;
    row.style.setProperty("--share", share);
    return row;
  });
  byId("probabilities").replaceChildren(...bars);
  const lostS = status?.gap_s, lost = lostS >= 90 ? duration(lostS / 60) : `${Math.round(lostS)} s`;
  const quality = label?.quality;
  say("signal", quality ? `Signal ${SIGNALS[quality] ?? quality}${lostS >= 1 ? ` · ${lost} lost so far` : ""}` : "");
}

function showSummary(summary) {
  const list = (pairs) => pairs.map(([name, value]) => element("div", element("dt", name), element("dd", value)));
  const figures = [
    ["Asleep", duration(summary?.total_sleep_min)],
    ["In bed", duration(summary?.time_in_bed_min)],
    ["Efficiency", summary ? percent(summary.efficiency_percent / 100) : "–"],
    ["To sleep", duration(summary?.sleep_latency_min)],
    ["To REM", duration(summary?.rem_latency_min)],
    ["Woke", summary ? `${summary.awakenings}×, ${duration(summary.wake_after_onset_min)}` : "–"],
  ];
  byId("summary").replaceChildren(...list(figures));
  byId("stage-times").replaceChildren(...list(SCORED.map((stage) => [stage, duration(summary?.stage_min?.[stage])])));
}

export function showNight({ status, stage, hypnogram, summary, nowcast, trigger }) {
  showLabel(stage, status);
  const isNewer = nowcast && nowcast.onset_s >= (stage?.onset_s ?? 0);
  say("nowcast", isNewer ? `Last 30 s: ${nowcast.stage}, ${percent(nowcast.confidence)}` : "");
  say("cue", trigger ? `Last trigger: ${trigger.rule} at ${clock(trigger.time)}` : "");
  showSummary(summary);
  drawNight(byId("hypnogram"), hypnogram);
  drawLatest(byId("latest"), hypnogram);
}
