// "Good morning": the night as it ended, in place of a warning that nothing is coming.

import { site } from "../api.js";
import { byId, say } from "../dom.js";
import { openReport } from "../nights/nights.js";
import { EPOCH_S } from "../stages.js";
import { clock, duration, now } from "../time.js";

const A_NIGHT_MIN = 180, EARLIEST_HOUR = 5, LATEST_HOUR = 14;

// A scorer that stays on after a night is `waiting`. One that crashed or has just started names no session.
const hasEnded = (status) => ["offline", "waiting"].includes(status?.status) && status.session !== undefined;

export function isMorning({ status, stage, hypnogram, summary }, alarms, connection) {
  if (!summary?.epochs || !hypnogram) return false;
  if (hasEnded(status)) return true;
  // The band is off, or the scorer was stopped while the phone slept. In the small hours, or before the alarm, that is a fault.
  const isOff = ["no signal", "waiting"].includes(status?.status) || (status?.status === "scoring" && stage?.stage === "UNS");
  if (!(isOff || connection === "lost") || summary.total_sleep_min < A_NIGHT_MIN) return false;
  const hour = new Date(now()).getHours(), isSoon = (alarm) => Date.parse(alarm.deadline) - now() < 12 * 3600e3;
  if (alarms.some((alarm) => !alarm.rang && !alarm.stopped && isSoon(alarm))) return false;
  return alarms.some((alarm) => alarm.rang) || (hour >= EARLIEST_HOUR && hour < LATEST_HOUR);
}

// `news` is false until the morning.
export function showMorning(news, isConnected) {
  byId("morning").hidden = !news;
  if (!news) return;
  const { status, hypnogram, summary } = news, start = Date.parse(hypnogram.start);
  const unscoredMin = summary.stage_min?.UNS ?? 0;
  say("slept", summary.total_sleep_min ? `You slept ${duration(summary.total_sleep_min)}` : "No sleep was scored");
  const sentences = [
    `Recorded from ${clock(start)} to ${clock(start + summary.epochs * EPOCH_S * 1000)}.`,
    unscoredMin >= 5 && `${duration(unscoredMin)} could not be scored.`,
    !hasEnded(status) && isConnected && "The band seems to be off, and the scorer is still running.",
    !hasEnded(status) && !isConnected && "The scorer cannot be reached, so the end of the night may be missing.",
  ];
  say("span", sentences.filter(Boolean).join(" "));
  byId("to-report").hidden = !(site.nights && isConnected);
  byId("to-report").onclick = () => openReport(summary.session);
}
