// Rings when the scorer says so, and at the deadline by itself, in case the scorer or the Wi-Fi has died.

import { recall, remember } from "./memory.js";
import { clock, now } from "./time.js";

const STILL_WORTH_RINGING_MS = 600e3, SWELL_S = 30;
const byId = (id) => document.getElementById(id);

let audio = null, wakeLock = null, ringing = null, upcoming = null;

const isStopped = (id) => (recall("stopped") ?? []).includes(id);

function setStopped(id, stopped) {
  const others = (recall("stopped") ?? []).filter((other) => other !== id).slice(-20);
  remember("stopped", stopped ? [...others, id] : others);
}

function chime(volume) {
  if (audio?.state !== "running") {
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

async function keepScreenOn() {
  if (audio && !document.hidden && (!wakeLock || wakeLock.released)) {
    wakeLock = await navigator.wakeLock?.request("screen").catch(() => null);
  }
}

// A browser plays sound only after a touch.
async function turnSoundOn() {
  if (navigator.audioSession) navigator.audioSession.type = "playback"; // Or an iPhone's mute switch silences it.
  audio ??= new AudioContext();
  await audio.resume();
  chime(0.1);
  await keepScreenOn();
}

export function ring({ id, rule }) {
  if (ringing || isStopped(id)) return;
  audio ??= new AudioContext();
  const began = performance.now();
  const sound = () => {
    chime(0.08 + 0.7 * Math.min(1, (performance.now() - began) / 1000 / SWELL_S));
    if (navigator.userActivation?.hasBeenActive) navigator.vibrate?.([300, 100, 300]);
  };
  ringing = { id, timer: setInterval(sound, 1500) };
  byId("ringing-name").textContent = rule;
  byId("ringing").showModal();
  sound();
}

function advice() {
  if (audio?.state !== "running") return "It will be silent until you turn sound on.";
  if (wakeLock && !wakeLock.released) return "Sound is on. Leave this page open, and the phone on its charger.";
  return "Sound is on. Set the screen never to lock: a locked phone cannot ring this page.";
}

export function attendToAlarms(alarms) {
  const due = (alarm) => Date.parse(alarm.rang ?? alarm.deadline);
  alarms.filter((alarm) => due(alarm) <= now() && now() - due(alarm) < STILL_WORTH_RINGING_MS).forEach(ring);
  upcoming = alarms.filter((alarm) => !alarm.rang && due(alarm) > now()).sort((a, b) => due(a) - due(b))[0];
  byId("alarm").hidden = !upcoming;
  if (!upcoming) return;
  const skipped = isStopped(upcoming.id);
  byId("alarm-time").textContent = `${upcoming.rule}: ${skipped ? "skipped on this phone, was" : "by"} ${clock(due(upcoming))}`;
  byId("alarm-advice").textContent = skipped ? "" : advice();
  byId("sound").textContent = audio?.state === "running" ? "Test sound" : "Turn sound on";
  byId("skip").textContent = skipped ? "Ring" : "Skip";
}

export function setUpAlarm(onChange) {
  byId("sound").onclick = () => turnSoundOn().then(onChange);
  byId("skip").onclick = () => {
    setStopped(upcoming.id, !isStopped(upcoming.id));
    onChange();
  };
  byId("stop").onclick = () => byId("ringing").close();
  byId("ringing").onclose = () => {
    clearInterval(ringing.timer);
    setStopped(ringing.id, true);
    ringing = null;
  };
  document.addEventListener("visibilitychange", keepScreenOn);
}
