// Rings, and takes Snooze and Stop. Both work on this phone even if the scorer does not hear of them.

import { ask, site } from "../api.js";
import { byId, say } from "../dom.js";
import { recall, remember } from "../memory.js";
import { clock, now } from "../time.js";

const SWELL_S = 30, SNOOZE_MS = 9 * 60e3, ANSWER_MS = 4000;

let audio = null, ringing = null;

export const isStopped = (id) => (recall("stopped") ?? []).includes(id);
export const canSound = () => audio?.state === "running";
export const mayCommand = () => Boolean(site.control && site.alarm);

// An alarm that only this phone knows to be snoozed.
export const snoozedHere = () => recall("snoozed") ?? [];

export function setStopped(id, stopped) {
  const others = (recall("stopped") ?? []).filter((other) => other !== id).slice(-20);
  remember("stopped", stopped ? [...others, id] : others);
}

function chime(volume) {
  if (!canSound()) {
    audio?.resume();
    return;
  }
  [660, 880, 1100].forEach((frequency, n) => {
    const start = audio.currentTime + 0.2 * n;
    const tone = new OscillatorNode(audio, { frequency }), envelope = new GainNode(audio, { gain: 0 });
    envelope.gain.setValueAtTime(0, start).linearRampToValueAtTime(volume, start + 0.02);
    envelope.gain.exponentialRampToValueAtTime(0.001, start + 0.5);
    tone.connect(envelope).connect(audio.destination);
    tone.start(start);
    tone.stop(start + 0.5);
  });
}

// A browser plays sound only after a touch, so call it from one.
export async function turnSoundOn() {
  if (navigator.audioSession) navigator.audioSession.type = "playback"; // Or an iPhone's mute switch silences it.
  audio ??= new AudioContext();
  await audio.resume();
  chime(0.1);
}

export function ring({ id, rule }) {
  if (ringing || isStopped(id)) return;
  audio ??= new AudioContext();
  const began = performance.now();
  const sound = () => {
    say("ringing-time", clock(now()));
    chime(0.08 + 0.7 * Math.min(1, (performance.now() - began) / 1000 / SWELL_S));
    if (navigator.userActivation?.hasBeenActive) navigator.vibrate?.([300, 100, 300]);
  };
  ringing = { id, rule, timer: setInterval(sound, 1500) };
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

const tell = (command, id) => mayCommand() && ask(`alarm/${command}`, { id }, ANSWER_MS).catch(() => false);

async function snooze() {
  const { id, rule } = silence();
  // Noted first, so that no lost answer can leave the sleeper without an alarm.
  remember("snoozed", [{ id: `${id}, snoozed`, rule, deadline: new Date(now() + SNOOZE_MS).toISOString(), snoozed: true, here: true }]);
  if (await tell("snooze", id)) remember("snoozed", []);
}

export function setUpRinging(onChange) {
  const stop = () => ringing && tell("cancel", silence().id);
  byId("stop").onclick = () => Promise.resolve(stop()).then(onChange);
  byId("snooze").onclick = () => snooze().then(onChange);
  byId("ringing").onclose = () => byId("ringing").open || stop(); // Escape, or Android's Back.
}
