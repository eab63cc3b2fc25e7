// Connects, keeps the newest message of each topic, and redraws.

import { attendToAlarms, ring, setUpAlarm } from "./alarm.js";
import { recall, remember } from "./memory.js";
import { Subscriber } from "./mqtt.js";
import { synchronise } from "./time.js";
import { showDevices, showNight, showStanding } from "./view.js";

const ROOT = "streamsleep/v1";
const NO_DEVICE = "scorer"; // Holds the alarms while no device is known.
const NIGHT_LEAVES = ["stage", "hypnogram", "summary", "nowcast", "trigger"];
const ACTIVITY = ["offline", "waiting", "no signal", "scoring"];

const statuses = new Map(), alarms = new Map(); // By each device's level of the topic.
let night = {}, shown = null, firstSeen = null, subscriber = null, drawing = null;

const hasAlarm = (level) => alarms.get(level)?.length > 0;

// Each device's name. One that has never come may have an alarm all the same.
function devices() {
  const levels = [...statuses.keys(), ...[...alarms.keys()].filter((level) => level !== NO_DEVICE && hasAlarm(level))];
  return new Map(levels.map((level) => [level, statuses.get(level)?.device ?? level]));
}

function chooseDevice() {
  const rank = (level) => Math.max(ACTIVITY.indexOf(statuses.get(level)?.status), hasAlarm(level) ? 1 : -1);
  const known = devices();
  if (known.has(recall("device"))) return recall("device");
  // A band that falls off stays on the page: its sleeper must not get somebody else's alarm.
  if (rank(firstSeen) > 0) return firstSeen;
  const level = [...known.keys()].reduce((best, other) => (rank(other) > rank(best) ? other : best), shown);
  if (rank(level) > 1) firstSeen ??= level;
  return rank(shown) > 1 ? shown : level;
}

function follow() {
  const level = chooseDevice();
  if (level !== shown) [shown, night] = [level, {}];
  const own = shown === null ? [] : NIGHT_LEAVES.map((leaf) => `${ROOT}/${shown}/${leaf}`);
  subscriber?.follow([`${ROOT}/+/status`, `${ROOT}/+/alarm`, ...own]);
}

// A broker still holds the last night's messages when the next begins.
function tonight() {
  const status = statuses.get(shown), session = status?.session ?? night.hypnogram?.session;
  return { status, ...Object.fromEntries(Object.entries(night).filter(([, message]) => message.session === session)) };
}

function watch() {
  const { status, stage } = tonight();
  attendToAlarms([shown, NO_DEVICE].flatMap((level) => alarms.get(level) ?? []));
  showStanding(subscriber?.state ?? "signed out", status, stage);
}

function draw() {
  drawing ??= setTimeout(() => {
    drawing = null;
    follow();
    watch();
    showDevices(devices(), shown);
    showNight(tonight());
  }, 100);
}

function onMessage(topic, text) {
  const [, , level, leaf] = topic.split("/");
  let message;
  try {
    message = JSON.parse(text);
  } catch {
    return;
  }
  if (typeof message !== "object" || message === null) return;
  if (leaf === "status") statuses.set(level, message);
  else if (leaf === "alarm") alarms.set(level, Array.isArray(message.alarms) ? message.alarms : []);
  else if (level === shown) night[leaf] = message;
  if (leaf === "trigger" && level === shown && message.kind === "alarm") ring(message);
  draw();
}

function onState() {
  if (subscriber.state === "connected") {
    // The scorer may be another by now, and its retained messages follow at once.
    statuses.clear();
    alarms.clear();
    synchronise().then(watch);
    draw();
  } else {
    watch();
  }
}

function start() {
  const token = new URLSearchParams(location.hash.slice(1)).get("token") ?? recall("token");
  if (token) {
    remember("token", token);
    const url = new URL("mqtt", location.href).href.replace(/^http/, "ws");
    subscriber = new Subscriber({ url, password: token, onMessage, onState });
  }
  draw();
}

document.getElementById("sign-in").onsubmit = (event) => {
  event.preventDefault();
  location.hash = `token=${document.getElementById("token").value.trim().split("token=").at(-1)}`;
};
document.getElementById("device").onchange = (event) => {
  remember("device", event.target.value);
  draw();
};
document.addEventListener("visibilitychange", () => document.hidden || subscriber?.reconnect());
for (const change of ["online", "offline"]) addEventListener(change, () => subscriber?.reconnect());
addEventListener("hashchange", () => location.reload());
addEventListener("resize", draw);
setInterval(watch, 1000);
setUpAlarm(watch);
navigator.serviceWorker?.register("worker.js").catch(() => {}); // Only on localhost and HTTPS; all works without it.
start();
