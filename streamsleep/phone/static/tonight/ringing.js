// Rings, and takes Snooze and Stop. Both work on this phone at once, and reach the scorer as soon as it can be reached.

import { byId, say } from "../dom.js";
import { recall, remember } from "../memory.js";
import { clock, now } from "../time.js";
import { enqueue, mayCommand, sendQueued } from "./commands.js";
import { chime } from "./sound.js";

const SWELL_S = 30, SNOOZE_MS = 9 * 60e3;

let ringing = null;

export const isStopped = (id) => (recall("stopped") ?? []).includes(id);

// An alarm that only this phone knows to be snoozed. `original` is the id by which the scorer knows it.
export const snoozedHere = () => recall("snoozed") ?? [];

export function setStopped(id, stopped) {
  const others = (recall("stopped") ?? []).filter((other) => other !== id).slice(-20);
  remember("stopped", stopped ? [...others, id] : others);
}

export function ring({ id, rule, original = id }) {
  if (ringing || isStopped(id)) return;
  const began = performance.now();
  const sound = () => {
    say("ringing-time", clock(now()));
    chime(0.08 + 0.7 * Math.min(1, (performance.now() - began) / 1000 / SWELL_S));
    if (navigator.userActivation?.hasBeenActive) navigator.vibrate?.([300, 100, 300]);
  };
  ringing = { id, rule, original, timer: setInterval(sound, 1500) };
  byId("ringing-name").textContent = rule;
  byId("ringing").showModal();
  sound();
}

// Returns the alarm that was ringing.
function silence() {
  const was = ringing;
  ringing = null;
  clearInterval(was.timer);
  setStopped(was.id, true);
  byId("ringing").close();
  return was;
}

// Somebody may have stopped it elsewhere, or snoozed it, which gives it a new id. Merely vanishing does not count.
export function silenceIfAnswered(alarms) {
  if (!ringing) return;
  const listed = alarms.find((alarm) => alarm.id === ringing.id);
  const isSnoozed = alarms.some((alarm) => alarm.snoozed && !alarm.here && !alarm.rang && alarm.rule === ringing.rule);
  if (listed ? listed.stopped : isSnoozed) silence();
}

// The phone keeps its own snooze until it has seen the scorer's, so that no lost message leaves the sleeper without one.
export function handOverSnooze(alarms, isSettled) {
  const [own] = snoozedHere();
  if (!own || alarms.some((alarm) => alarm.id === own.original)) return;
  const isListed = alarms.some((alarm) => alarm.snoozed && alarm.rule === own.rule);
  if (isListed || (own.accepted && isSettled)) remember("snoozed", []);
}

export async function tellScorer() {
  const done = await sendQueued();
  if (done) remember("snoozed", snoozedHere().map((own) => ({ ...own, accepted: own.original === done.body.id })));
}

export function stopOnScorer(id) {
  if (mayCommand()) enqueue("alarm/cancel", { id, seen: id });
}

function snooze() {
  const { id, rule, original } = silence(), deadline = new Date(now() + SNOOZE_MS).toISOString();
  remember("snoozed", [{ id: `${id}, snoozed`, original, rule, deadline, snoozed: true, here: true }]);
  if (mayCommand()) enqueue("alarm/snooze", { id: original, seen: original, pressed: now() / 1000 });
}

export function setUpRinging(onChange) {
  const answer = (how) => () => {
    if (ringing) how();
    onChange();
  };
  const stop = answer(() => stopOnScorer(silence().original));
  byId("stop").onclick = stop;
  byId("snooze").onclick = answer(snooze);
  byId("ringing").onclose = () => byId("ringing").open || stop(); // Escape, or Android's Back.
}
