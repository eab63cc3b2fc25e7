// The stored nights, newest first, each with its report, and their trends.

import { ask, site } from "../api.js";
import { byId, element, offerChoices, say } from "../dom.js";
import { EPOCH_S, percent } from "../stages.js";
import { clock, duration } from "../time.js";
import { drawTrends } from "./trends.js";

const AT_ONCE = innerWidth < 832 ? 3 : 6; // Few, so that the trends are near.
const SHARES = ["N3", "N2", "N1", "REM", "W", "UNS"], HALF_A_DAY_MS = 12 * 3600e3, GREETING_MS = 3 * 3600e3;

let nights = [], device = null, listed = AT_ONCE, trends = null, asked = 0;

const endOf = (night) => Date.parse(night.start) + night.epochs * EPOCH_S * 1000;

// A night is named after its evening, also if it began after midnight.
function titleOf(night) {
  if (night.file) return night.device;
  return new Date(Date.parse(night.start) - HALF_A_DAY_MS).toLocaleDateString([], { weekday: "short", day: "numeric", month: "short" });
}

function rowOf(night) {
  const start = Date.parse(night.start), shares = SHARES.map((stage) => {
    const part = element("i", { title: `${stage}: ${duration(night.stage_min[stage])}` });
    part.dataset.stage = stage;
    part.style.flexGrow = night.stage_min[stage];
    return part;
  });
  const notes = [
    night.start && `${clock(start)} – ${clock(endOf(night))}`,
    `${percent(night.efficiency_percent / 100)}\u00a0efficiency`,
    !night.file && `night ${night.night}`,
    night.corrected_epochs && `${night.corrected_epochs} corrected`,
    night.rescored_from && `rescored from night ${night.rescored_from}`,
    ["recording", "interrupted"].includes(night.state) && night.state,
  ];
  // In a tab of their own while a scorer runs, since leaving this page would disarm its alarm.
  const link = (words, href) => element("a", { className: "button", href, target: site.live ? "_blank" : "" }, words);
  const links = [link("Report", night.report), ...(site.control ? [link("Review", `review.html?night=${night.night}${location.hash}`)] : [])];
  return element(
    "li",
    {},
    element("p", { className: "titled" }, element("span", {}, titleOf(night)), element("b", {}, `${duration(night.total_sleep_min)} asleep`)),
    element("div", { className: "shares" }, ...shares),
    element("p", { className: "note" }, notes.filter(Boolean).join(" · ")),
    element("div", { className: "buttons" }, ...(night.epochs ? links : [])),
  );
}

// For a phone that was locked when the scorer ended, and now finds `streamsleep view` in its place.
function greet(night) {
  const isFresh = !site.live && night?.state === "finished" && night.total_sleep_min && Date.now() - endOf(night) < GREETING_MS;
  say("greeting", isFresh ? `Good morning.\nYou slept ${duration(night.total_sleep_min)}.` : "");
}

function showList() {
  const own = nights.filter((night) => night.file || night.device === device);
  byId("night-list").replaceChildren(...own.slice(0, own[0]?.file ? Infinity : listed).map(rowOf));
  byId("more-nights").hidden = own.length === byId("night-list").children.length;
  byId("stored").hidden = !own.length;
  greet(own[0]);
}

function showTrends() {
  byId("trends").hidden = !trends?.days.length;
  if (trends?.days.length) drawTrends(byId("charts"), trends, Number(byId("trend-span").value));
}

export async function showNights() {
  const turn = ++asked;
  if (!nights.length) say("nights-note", "Reading the nights…");
  try {
    const fresh = (await ask("nights")).reverse(), stored = fresh.filter((night) => !night.file);
    const names = new Map(stored.map((night) => [night.device, night.device]));
    const chosen = names.has(device) ? device : stored[0]?.device;
    const figures = stored.length ? await ask(`trends?${new URLSearchParams({ device: chosen, days: byId("trend-span").value })}`) : null;
    if (turn !== asked) return;
    [nights, device, trends] = [fresh, chosen, figures];
    offerChoices(byId("nights-device"), names, device);
    byId("nights-device").hidden = names.size < 2;
    say("nights-note", nights.length ? "" : "No nights yet. Your first one will be here in the morning.");
    byId("nights-note").className = "";
  } catch (refusal) {
    say("nights-note", refusal.message);
    byId("nights-note").className = "warning";
  }
  showList();
  showTrends();
}

export async function openReport(session) {
  const tab = open(); // Within the touch, or the browser blocks it.
  const night = (await ask("nights").catch(() => [])).findLast((stored) => stored.session === session);
  if (night && tab) tab.location = new URL(night.report, location.href);
  else tab?.close();
}

byId("nights-device").onchange = (event) => {
  [device, listed] = [event.target.value, AT_ONCE];
  showNights();
};
byId("trend-span").onchange = showNights;
byId("more-nights").onclick = () => {
  listed += 28;
  showList();
};
addEventListener("resize", showTrends);
