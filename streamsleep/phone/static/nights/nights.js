// The stored nights, newest first, each with its report, and their trends.

import { ask, site } from "../api.js";
import { byId, element, offerChoices, say } from "../dom.js";
import { recall, remember } from "../memory.js";
import { EPOCH_S, NAMES, percent } from "../stages.js";
import { clock, duration } from "../time.js";
import { dateInWords, drawTrends } from "./trends.js";

const AT_ONCE = innerWidth < 832 ? 3 : 6; // Few, so that the trends are near.
const SHARES = ["N3", "N2", "N1", "REM", "W", "UNS"], GREETING_MS = 3 * 3600e3;

let nights = [], device = recall("nights-device"), listed = AT_ONCE, trends = null, asked = 0;

const endOf = (night) => Date.parse(night.start) + night.epochs * EPOCH_S * 1000;

// The report may run no script, so its address tells it of night mode.
const reportOf = (night) => night.report + (document.documentElement.classList.contains("night") ? "#night" : "");

function inColourOf(stage, part) {
  part.dataset.stage = stage;
  return part;
}

function rowOf(night) {
  const start = Date.parse(night.start), stages = SHARES.filter((stage) => night.stage_min[stage]);
  const shares = stages.map((stage) => {
    const part = inColourOf(stage, element("i", {}));
    part.style.flexGrow = night.stage_min[stage];
    return part;
  });
  const legend = stages.map((stage) => inColourOf(stage, element("span", {}, `${NAMES[stage]} ${duration(night.stage_min[stage])}`)));
  const notes = [
    night.file && night.date && dateInWords(night.date),
    night.start && `${clock(start)} – ${clock(endOf(night))}`,
    `${percent(night.efficiency_percent / 100)}\u00a0efficiency`,
    !night.file && `night ${night.night}`,
    night.corrected_epochs && `${night.corrected_epochs} corrected`,
    night.rescored_from && `rescored from night ${night.rescored_from}`,
    ["recording", "interrupted"].includes(night.state) && night.state,
  ];
  // In a tab of their own while a scorer runs, since leaving this page would disarm its alarm.
  const link = (words, href) => element("a", { className: "button", href, target: site.live ? "_blank" : "" }, words);
  const links = [link("Report", reportOf(night)), ...(site.control ? [link("Review", `review.html?night=${night.night}${location.hash}`)] : [])];
  return element(
    "li",
    {},
    element("p", { className: "titled" }, element("span", {}, night.file ? night.device : dateInWords(night.date)), element("b", {}, `${duration(night.total_sleep_min)} asleep`)),
    element("div", { className: "shares" }, ...shares),
    element("p", { className: "note legend" }, ...legend),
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
  if (night && tab) tab.location = new URL(reportOf(night), location.href);
  else tab?.close();
}

byId("nights-device").onchange = (event) => {
  [device, listed] = [event.target.value, AT_ONCE];
  remember("nights-device", device);
  showNights();
};
byId("trend-span").value = recall("trend-span") ?? byId("trend-span").value;
byId("trend-span").onchange = (event) => {
  remember("trend-span", event.target.value);
  showNights();
};
byId("more-nights").onclick = () => {
  listed += 28;
  showList();
};
addEventListener("resize", showTrends);
new MutationObserver(showList).observe(document.documentElement, { attributeFilter: ["class"] });
