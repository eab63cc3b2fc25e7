// Puts the stage, the night so far and the page's own freshness on the screen.

import { byId, element, listFigures, say } from "../dom.js";
import { drawNight, epochsOf } from "../hypnogram.js";
import { figuresOf, NAMES, percent, SCORED } from "../stages.js";
import { clock, duration, now } from "../time.js";

const OVERDUE_MS = 45e3; // A status comes with every epoch.
const LATEST = 12;
const SIMULATED = "simulated"; // The device of `streamsleep demo`.

// What the page can say of its own freshness: [class, words].
function standing(connection, { status, stage, hypnogram, isStored }, morning) {
  if (connection === "refused") return ["stale", "The token was refused"];
  if (morning) return ["morning", ""];
  if (connection === "connecting") return ["waiting", "Connecting…"];
  if (connection === "lost") return ["stale", "Stale: no connection to the scorer. Trying again…"];
  if (isStored) return ["stale", `Waiting for a headband. This is the stored night of ${hypnogram.device}.`];
  if (!status || status.status === "waiting") return [stage ? "stale" : "waiting", "Waiting for a headband"];
  if (status.status === "offline") return ["stale", "Offline: this night is not being scored"];
  if (status.status === "no signal") return ["stale", "Stale: no signal from the headband"];
  if (!(now() - Date.parse(status.time) < OVERDUE_MS)) return ["stale", `Stale: no news since ${clock(status.time)}`];
  return ["live", stage ? "Live" : "Live: the first label comes after 30 s"];
}

export function showStanding(connection, news, morning) {
  const [kind, words] = standing(connection, news, morning);
  document.body.className = kind;
  document.body.classList.toggle("unscored", !news.stage && !news.hypnogram);
  document.body.classList.toggle("bedtime", !news.summary?.total_sleep_min);
  document.body.classList.toggle("stored", Boolean(news.isStored));
  say("state", words);
  byId("simulated").hidden = (news.status ?? news.hypnogram)?.device !== SIMULATED;
  say("clock", clock(now()));
  say("summary-title", morning ? "Your night" : "So far");
  byId("sign-in").hidden = connection !== "refused";
}

function showLabel(label) {
  say("stage", label?.stage ?? "–");
  byId("stage").dataset.stage = label?.stage;
  byId("stage").classList.toggle("empty", !label);
  say("stage-name", NAMES[label?.stage] ?? "");
  say("confidence", label && label.stage !== "UNS" ? `${percent(label.confidence)} confident` : "");
  const bars = SCORED.map((stage) => {
    const share = percent(label?.probabilities?.[stage] ?? 0);
    const row = element("div", {}, stage, element("i"), element("b", {}, share));
    row.dataset.stage = stage;
    row.style.setProperty("--share", share);
    return row;
  });
  byId("probabilities").replaceChildren(...bars);
  byId("probabilities").hidden = label?.stage === "UNS";
}

function showLatest(hypnogram) {
  const cells = epochsOf(hypnogram).slice(-LATEST).map(({ stage, status }) => {
    const words = `${stage}, ${status}`;
    const cell = element("li", { className: status, title: words, ariaLabel: words }, { REM: "R", UNS: "–" }[stage] ?? stage);
    cell.dataset.stage = stage;
    return cell;
  });
  byId("latest").replaceChildren(...cells);
}

// The axis grows by half an hour at a time, so that the night does not creep.
export const slotsFor = (hypnogram) => Math.max(120, Math.ceil((hypnogram?.stages?.length ?? 0) / 60) * 60);

export function showNight({ stage, hypnogram, summary, nowcast, trigger }) {
  showLabel(stage);
  const isNewer = nowcast && nowcast.onset_s >= (stage?.onset_s ?? 0);
  say("nowcast", isNewer ? `Last 30 s: ${nowcast.stage}, ${percent(nowcast.confidence)}` : "");
  say("cue", trigger ? `Last trigger: ${trigger.rule} at ${clock(trigger.time)}` : "");
  listFigures("summary", figuresOf(summary));
  listFigures("stage-times", SCORED.map((name) => [name, duration(summary?.stage_min?.[name])]));
  drawNight(byId("hypnogram"), hypnogram, slotsFor(hypnogram));
  showLatest(hypnogram);
}
