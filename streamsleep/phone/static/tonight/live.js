// Connects, keeps the newest message of each topic, and redraws.

import { byId, offerChoices } from "../dom.js";
import { recall, remember } from "../memory.js";
import { synchronise } from "../time.js";
import { attendToAlarms, setUpAlarm } from "./alarm.js";
import { showContact } from "./contact.js";
import { followEeg, setUpEeg } from "./eeg.js";
import { Feed } from "./feed.js";
import { isMorning, showMorning } from "./morning.js";
import { ring } from "./ringing.js";
import { storedNight } from "./stored.js";
import { showNight, showStanding } from "./view.js";

const ROOT = "streamsleep/v1";
const NO_DEVICE = "scorer"; // Holds the alarms while no device is known.
const NIGHT_LEAVES = ["stage", "hypnogram", "summary", "nowcast", "trigger", "contact"];
const ACTIVITY = ["offline", "waiting", "no signal", "scoring"];
const CONTACT_LASTS_MS = 10e3; // It comes every two seconds.
const RETAINED_MS = 2000; // By then a broker has sent all that it holds.

const statuses = new Map(), alarms = new Map(); // By each device's level of the topic.
let night = {}, stored = null, shown = null, firstSeen = null, feed = null, drawing = null, contactAt = 0, connectedAt = 0;

const hasAlarm = (level) => alarms.get(level)?.alarms.length > 0;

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
  if (level !== shown) [shown, night, stored] = [level, {}, null];
  const own = shown === null ? [] : NIGHT_LEAVES.map((leaf) => `${ROOT}/${shown}/${leaf}`);
  feed.follow([`${ROOT}/+/status`, `${ROOT}/+/alarm`, ...own]);
}

// A broker still holds the last night's messages when the next begins.
function tonight() {
  const status = statuses.get(shown), session = status?.session ?? night.hypnogram?.session;
  if (session === undefined) return { status, ...stored };
  return { status, ...Object.fromEntries(Object.entries(night).filter(([, message]) => message.session === session)) };
}

async function recoverNight(device) {
  const asked = (stored = {});
  Object.assign(asked, await storedNight(device).catch(() => {}));
  draw();
}

// This sleeper's. They are kept on the phone, so that it still rings after a reload while the scorer is away.
function alarmMessages(isSettled) {
  const heard = [...new Set([shown, NO_DEVICE])].flatMap((level) => alarms.get(level) ?? []);
  if (heard.length || isSettled) {
    if (JSON.stringify(heard) !== JSON.stringify(recall("alarms"))) remember("alarms", heard);
    return heard;
  }
  return ["lost", "refused"].includes(feed.state) ? (recall("alarms") ?? []) : [];
}

function watch() {
  const isSettled = isConnected() && performance.now() - connectedAt > RETAINED_MS;
  const news = tonight(), messages = alarmMessages(isSettled);
  const own = messages.flatMap((message) => message.alarms), morning = isMorning(news, own, feed.state);
  const device = news.status?.device ?? null, ringsOn = messages.flatMap((message) => message.rings_on ?? []);
  if (news.status?.session && device !== recall("sleeper")) remember("sleeper", device);
  if (isSettled && !stored && !news.hypnogram && !news.status?.session) recoverNight(news.status?.device);
  attendToAlarms(own, { device, morning, isConnected: isConnected(), isSettled, ringsOn });
  showStanding(feed.state, news, morning);
  showMorning(morning && news, isConnected());
  showContact(news.stage, performance.now() - contactAt < CONTACT_LASTS_MS ? news.contact : undefined, news.status);
  followEeg(isConnected() && !news.isStored ? device : null, news);
}

function draw() {
  drawing ??= setTimeout(() => {
    drawing = null;
    follow();
    offerChoices(byId("device"), devices(), shown);
    byId("device").hidden = devices().size < 2;
    watch();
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
  else if (leaf === "alarm") alarms.set(level, { ...message, alarms: Array.isArray(message.alarms) ? message.alarms : [] });
  else if (level === shown) night[leaf] = message;
  if (leaf === "contact") contactAt = performance.now();
  if (leaf === "trigger" && level === shown && message.kind === "alarm") ring(message);
  draw();
}

export const isConnected = () => feed?.state === "connected";

// `onConnect` is called after each connection. Only the first call starts anything.
export function startLive(onConnect) {
  if (feed) return;
  function onState() {
    if (feed.state !== "connected") return watch();
    // The scorer may be another by now, and its retained messages follow at once.
    connectedAt = performance.now();
    stored = null;
    statuses.clear();
    alarms.clear();
    synchronise().then(watch);
    onConnect();
    draw();
  }
  feed = new Feed({ onMessage, onState });
  byId("device").onchange = (event) => {
    remember("device", event.target.value);
    draw();
  };
  document.addEventListener("visibilitychange", () => document.hidden || feed.reconnect());
  for (const change of ["online", "offline"]) addEventListener(change, () => feed.reconnect());
  addEventListener("resize", draw);
  setInterval(watch, 1000);
  setUpAlarm(watch);
  setUpEeg();
  draw();
}
