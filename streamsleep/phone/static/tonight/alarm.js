// Shows, sets and cancels the alarm, and says whether it can ring. The page rings at the deadline by itself, in case
// the scorer or the Wi-Fi has died.

import { site } from "../api.js";
import { byId, say } from "../dom.js";
import { recall, remember } from "../memory.js";
import { clock, duration, now } from "../time.js";
import { letSleep, setUpAwake, stayAwake, staysAwake } from "./awake.js";
import { mayCommand, queued, send } from "./commands.js";
import { handOverSnooze, isStopped, ring, setStopped, setUpRinging, silenceIfAnswered, snoozedHere, stopOnScorer, tellScorer } from "./ringing.js";
import { canSound, turnSoundOn } from "./sound.js";

const STILL_WORTH_RINGING_MS = 600e3, COMPUTER_RINGS_MS = 300e3, TOMORROW_MS = 16 * 3600e3, DOUBLE_TAP_MS = 1000;
const OWN_ALARM = "alarm"; // The rule of the alarm that a page can set.

let upcoming = null, unanswered = null, sleeper = null, isEditing = false, wasMorning = false, isAlone = false;
let ownId = "", seenId = ""; // Of the alarm that Set would replace: now, and when its form was opened.
let layout = null, settling = null, isWaiting = false;

const due = (alarm) => Date.parse(alarm.rang ?? alarm.deadline);

function ability() {
  if (!canSound()) return ["warning", "This phone cannot ring yet. It needs a touch first."];
  if (!staysAwake()) return ["warning", "This phone cannot ring once it locks. Set its screen never to lock."];
  return ["able", "This phone can ring. Leave this page open, with the volume up and the charger in."];
}

function others(ringsOn, isConnected) {
  if (!isConnected) return "The scorer cannot be reached, so count on this phone alone.";
  const names = [ringsOn.includes("machine") && "the computer will ring", ringsOn.includes("webhook") && "your webhook will be called"];
  const words = names.filter(Boolean).join(", and ");
  return words ? `Also, ${words}.` : "Nothing else will ring.";
}

function showUpcoming(ringsOn, isConnected) {
  const skipped = isStopped(upcoming.id), opens = Date.parse(upcoming.opens), [kind, words] = ability();
  const window = opens < due(upcoming) ? `${clock(opens)} – ` : "";
  say("alarm-time", `${window}${clock(due(upcoming))}`);
  const wait = `in ${duration(Math.ceil((due(upcoming) - now()) / 60e3))}${window && " at the latest"}`;
  const name = upcoming.snoozed ? "Snoozed" : upcoming.rule !== OWN_ALARM && upcoming.rule;
  say("alarm-name", `${name ? `${name}. ` : ""}${skipped ? "Skipped on this phone" : `Rings ${wait}`}`);
  say("alarm-advice", skipped ? "" : words);
  say("alarm-others", skipped ? "" : others(upcoming.here ? [] : ringsOn, isConnected));
  byId("alarm-advice").className = kind;
  say("sound", skipped ? "" : kind === "able" ? "Test sound" : "Let it ring");
  byId("sound").classList.toggle("primary", kind !== "able");
  const commands = mayCommand() && isConnected && !upcoming.here;
  say("skip", commands && !skipped ? "" : skipped ? "Ring" : "Skip");
  byId("change").hidden = byId("cancel").hidden = !commands;
}

// The second tap of a double tap must not land on a button that the first has put under the finger.
function holdButtons() {
  const disable = (disabled) => byId("alarm").querySelectorAll("button").forEach((button) => (button.disabled = disabled));
  disable(true);
  clearTimeout(settling);
  settling = setTimeout(() => disable(isWaiting), DOUBLE_TAP_MS);
}

// This phone is silent, but the computer may not be. Returns whether there is something to say.
function showComputerRinging(scorers, ringsOn, isConnected) {
  const rings = (alarm) => !alarm.stopped && due(alarm) <= now() && now() - due(alarm) < COMPUTER_RINGS_MS;
  unanswered = mayCommand() && ringsOn.includes("machine") && scorers.find((alarm) => rings(alarm) && isStopped(alarm.id));
  const isQueued = queued().some(({ body }) => body.id === unanswered?.id);
  const words = isConnected ? "The computer is ringing." : "The computer may still ring. This page keeps trying to tell it.";
  say("computer-rings", unanswered && (isConnected || isQueued) ? words : "");
  byId("stop-computer").hidden = !unanswered || !isConnected;
  return !byId("computer-rings").hidden;
}

// `isSettled` says that the scorer is connected, and has had time to tell of all its alarms.
export function attendToAlarms(scorers, { device, morning, isConnected, isSettled, ringsOn }) {
  tellScorer();
  handOverSnooze(scorers, isSettled);
  const alarms = [...scorers, ...snoozedHere()];
  silenceIfAnswered(alarms);
  const begun = alarms.filter((alarm) => !alarm.stopped && (alarm.rang || due(alarm) <= now()));
  begun.filter((alarm) => now() - due(alarm) < STILL_WORTH_RINGING_MS).forEach(ring);
  const pending = alarms.filter((alarm) => !alarm.rang && !alarm.stopped && due(alarm) > now() && !(alarm.here && isStopped(alarm.id)));
  upcoming = pending.sort((a, b) => due(a) - due(b))[0];
  [sleeper, isAlone] = [device, Boolean(upcoming) && !isConnected];
  ownId = scorers.find((alarm) => alarm.rule === OWN_ALARM && !alarm.rang && !alarm.stopped)?.id ?? "";
  const computerRings = showComputerRinging(scorers, ringsOn, isConnected);
  const isOver = morning && !(upcoming && due(upcoming) - now() < TOMORROW_MS) && !byId("ringing").open;
  if (isOver && !wasMorning) letSleep();
  wasMorning = isOver;
  const editing = mayCommand() && isConnected && (isEditing || !(upcoming || computerRings));
  byId("alarm").hidden = !computerRings && (isOver || !(upcoming || (site.alarm && isConnected)));
  say("alarm-title", upcoming || computerRings ? "Alarm" : "No alarm is set");
  byId("alarm-set").hidden = !upcoming || editing;
  byId("alarm-form").hidden = !editing;
  byId("keep").hidden = !upcoming;
  byId("alarm-read-only").hidden = Boolean(upcoming) || mayCommand();
  if (upcoming) showUpcoming(ringsOn, isConnected);
  const before = layout;
  layout = String([byId("ringing").open, byId("alarm").hidden, editing, computerRings, upcoming?.id, byId("skip").textContent]);
  if (layout !== before) holdButtons();
}

// The next time that this phone's clock shows `hours:minutes`. The scorer may be in another time zone.
function nextTime(text) {
  const [hours, minutes] = text.split(":").map(Number), moment = new Date(now());
  if (moment.setHours(hours, minutes, 0, 0) <= now()) moment.setDate(moment.getDate() + 1);
  return moment.setHours(hours, minutes, 0, 0);
}

function fillForm({ time, early }) {
  const choices = byId("wake-early");
  if (![...choices.options].some((option) => option.value === early)) choices.add(new Option(`${early} min earlier`, early));
  [byId("wake-by").value, choices.value] = [time, early];
}

function entryOf(alarm) {
  const early = alarm.opens ? Math.round((due(alarm) - Date.parse(alarm.opens)) / 60e3) : 0;
  return { time: new Date(due(alarm)).toTimeString().slice(0, 5), early: String(early) };
}

export function setUpAlarm(onChange) {
  const arm = () => Promise.all([turnSoundOn(), stayAwake()]).then(onChange);
  async function command(name, body, failure) {
    isWaiting = true;
    holdButtons();
    try {
      await send(`alarm/${name}`, body);
      isEditing = false;
      say("alarm-error", "");
    } catch (refusal) {
      isEditing &&= refusal.status !== 409; // It was changed elsewhere, so show that.
      say("alarm-error", `${failure} ${refusal.message}`);
    }
    isWaiting = false;
    holdButtons();
    onChange();
  }
  const edit = (editing) => () => {
    [isEditing, seenId] = [editing, ownId];
    if (editing) fillForm(entryOf(upcoming));
    say("alarm-error", "");
    onChange();
  };
  fillForm(recall("alarm") ?? { time: "07:00", early: "30" });
  byId("alarm-form").onsubmit = (event) => {
    event.preventDefault();
    const chosen = { time: byId("wake-by").value, early: byId("wake-early").value }, deadline = nextTime(chosen.time) / 1000;
    remember("alarm", chosen);
    arm();
    const seen = isEditing ? seenId : ownId;
    command("set", { device: sleeper, opens: deadline - 60 * chosen.early, deadline, seen }, "The alarm was not set.");
  };
  byId("cancel").onclick = () => command("cancel", { id: upcoming.id, seen: upcoming.id }, "The alarm was not cancelled.");
  byId("change").onclick = edit(true);
  byId("keep").onclick = edit(false);
  byId("stop-computer").onclick = () => {
    stopOnScorer(unanswered.id);
    onChange();
  };
  byId("sound").onclick = arm;
  byId("skip").onclick = () => {
    setStopped(upcoming.id, !isStopped(upcoming.id));
    onChange();
  };
  // Without its worker, which plain HTTP lacks, the page would not come back from a reload.
  addEventListener("beforeunload", (event) => isAlone && !navigator.serviceWorker?.controller && event.preventDefault());
  setUpRinging(onChange);
  setUpAwake();
}
