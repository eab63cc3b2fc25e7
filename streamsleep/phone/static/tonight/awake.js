// Keeps the screen on, since a locked phone does not run the page and cannot ring.
//
// The Screen Wake Lock API exists only on HTTPS and localhost. Elsewhere a playing video does the same, if it suits
// each engine: Chromium (VideoWakeLock) wants it audible or large on the screen, Gecko (ShouldCreateVideoWakeLock) wants
// a sound track, and WebKit (shouldDisableSleep) wants it unmuted and not looping. So awake.mp4 is 20 s of black with a
// silent track, fills the screen behind the page, and is wound back by hand.

import { byId } from "../dom.js";

const REWIND_AT_S = 10;
const IS_WEBKIT = navigator.vendor?.startsWith("Apple");

let isWanted = false, lock = null;

const holdsLock = () => lock !== null && !lock.released;

function play() {
  byId("awake").hidden = false;
  return byId("awake").play().catch(() => {});
}

async function hold() {
  if (!isWanted || document.hidden) return;
  // An iPhone starts the video only within the touch, which is over once the lock has been refused.
  const playing = (IS_WEBKIT || !navigator.wakeLock) && play();
  if (!holdsLock()) lock = (await navigator.wakeLock?.request("screen").catch(() => null)) ?? null;
  await (playing || holdsLock() || play());
}

export const staysAwake = () => holdsLock() || (!byId("awake").paused && byId("awake").readyState >= 2);

// Call it from a touch.
export function stayAwake() {
  isWanted = true;
  return hold();
}

export function letSleep() {
  if (!isWanted) return;
  isWanted = false;
  lock?.release();
  byId("awake").pause();
}

export async function setUpAwake() {
  const video = byId("awake");
  video.muted = !IS_WEBKIT; // Unmuted, it would pause whatever the sleeper is listening to.
  video.ontimeupdate = () => video.currentTime > REWIND_AT_S && (video.currentTime = 0);
  document.addEventListener("visibilitychange", hold);
  setInterval(() => staysAwake() || hold(), 5000);
  // From memory, so that it plays on when the scorer has died.
  const clip = await fetch("tonight/awake.mp4").then((response) => response.blob()).catch(() => null);
  if (clip) video.src = URL.createObjectURL(clip);
}
