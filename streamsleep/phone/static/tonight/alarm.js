// Shows, sets and cancels the alarm, and says whether it can ring. The page rings at the deadline by itself, in case
// the scorer or the Wi-Fi has died.

import { ask, site } from "../api.js";
import { byId, say } from "../dom.js";
import { recall, remember } from "../memory.js";
import { clock, duration, now } from "../time.js";
import { letSleep, setUpAwake, stayAwake, staysAwake } from "./awake.js";
import { canSound, isStopped, mayCommand, ring, setStopped, setUpRinging, silenceIfAnswered, snoozedHere, turnSoundOn } from "./ringing.js";

const STILL_WORTH_RINGING_MS = 600e3, ANSWER_MS = 8000, TOMORROW_MS = 16 * 3600e3;

let upcoming = null, sleeper = null, isEditing = false, wasMorning = false;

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
  const name = upcoming.snoozed ? "Snoozed" : upcoming.rule !== "alarm" && upcoming.rule;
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

export function attendToAlarms(scorers, { device, morning, isConnected, ringsOn }) {
  const alarms = [...scorers, ...snoozedHere()];
  silenceIfAnswered(alarms);
  const begun = alarms.filter((alarm) => !alarm.stopped && (alarm.rang || due(alarm) <= now()));
  begun.filter((alarm) => now() - due(alarm) < STILL_WORTH_RINGING_MS).forEach(ring);
  const pending = alarms.filter((alarm) => !alarm.rang && !alarm.stopped && due(alarm) > now() && !(alarm.here && isStopped(alarm.id)));
  upcoming = pending.sort((a, b) => due(a) - due(b))[0];
  sleeper = device;
  const isOver = morning && !(upcoming && due(upcoming) - now() < TOMORROW_MS) && !byId("ringing").open;
  if (isOver && !wasMorning) letSleep();
  wasMorning = isOver;
  const editing = mayCommand() && isConnected && (isEditing || !upcoming);
  byId("alarm").hidden = isOver || !(upcoming || (site.alarm && isConnected));
  say("alarm-title", upcoming ? "Alarm" : "No alarm is set");
  byId("alarm-set").hidden = !upcoming || editing;
  byId("alarm-form").hidden = !editing;
  byId("keep").hidden = !upcoming;
  byId("alarm-read-only").hidden = Boolean(upcoming) || mayCommand();
  if (upcoming) showUpcoming(ringsOn, isConnected);
}

// The next time that this phone's clock shows `hours:minutes`. The scorer may be in another time zone.
function nextTime(text) {
  const [hours, minutes] = text.split(":").map(Number), moment = new Date(now());
  if (moment.setHours(hours, minutes, 0, 0) <= now()) moment.setDate(moment.getDate() + 1);
  return moment.setHours(hours, minutes, 0, 0);
}

export function setUpAlarm(onChange) {
  const arm = () => Promise.all([turnSoundOn(), stayAwake()]).then(onChange);
  async function command(name, body, failure) {
    try {
      await ask(`alarm/${name}`, body, ANSWER_MS);
      isEditing = false;
      say("alarm-error", "");
    } catch (refusal) {
      say("alarm-error", `${failure} ${refusal.message}`);
    }
    onChange();
  }
  const edit = (editing) => () => {
    isEditing = editing;
    say("alarm-error", "");
    onChange();
  };
  const { time = "07:00", early = "30" } = recall("alarm") ?? {};
  [byId("wake-by").value, byId("wake-early").value] = [time, early];
  byId("alarm-form").onsubmit = (event) => {
    event.preventDefault();
    const chosen = { time: byId("wake-by").value, early: byId("wake-early").value }, deadline = nextTime(chosen.time) / 1000;
    remember("alarm", chosen);
    arm();
    command("set", { device: sleeper, opens: deadline - 60 * chosen.early, deadline }, "The alarm was not set.");
  };
  byId("cancel").onclick = () => command("cancel", { id: upcoming.id }, "The alarm was not cancelled.");
  byId("change").onclick = edit(true);
  byId("keep").onclick = edit(false);
  byId("sound").onclick = arm;
  byId("skip").onclick = () => {
    setStopped(upcoming.id, !isStopped(upcoming.id));
    onChange();
  };
  setUpRinging(onChange);
  setUpAwake();
}
