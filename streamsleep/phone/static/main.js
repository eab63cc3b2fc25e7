// Signs in, and switches between tonight and the past nights. Both are one page, so that an alarm stays armed.

import { learnSite, site, token } from "./api.js";
import { byId, say } from "./dom.js";
import { remember } from "./memory.js";
import { showNights } from "./nights/nights.js";
import { isConnected, startLive } from "./tonight/live.js";

const RELEARN_MS = 5000;
const root = document.documentElement;

function showTab() {
  const past = !site.live || (site.nights && new URLSearchParams(location.search).has("nights"));
  byId("tonight").hidden = past;
  byId("nights").hidden = !past;
  byId("to-tonight").hidden = !site.live;
  byId("to-nights").hidden = !site.nights;
  // In a tab of its own, since leaving this page would disarm its alarm.
  Object.assign(byId("to-control"), { hidden: !(site.control && site.alarm), href: `control.html${location.hash}` });
  byId("to-tonight").ariaCurrent = past ? null : "page";
  byId("to-nights").ariaCurrent = past ? "page" : null;
  root.classList.toggle("past", Boolean(past));
  root.classList.toggle("no-scorer", !site.live);
  if (past) showNights();
  dispatchEvent(new Event("resize"));
}

function goTo(search) {
  history.pushState(null, "", `${location.pathname}${search}${location.hash}`);
  showTab();
}

function toggleNightMode() {
  remember("night", (byId("night-mode").ariaPressed = root.classList.toggle("night")));
  scrollTo(0, 0);
  dispatchEvent(new Event("resize"));
}

function askForToken(words) {
  document.body.className = token ? "stale" : "waiting";
  say("state", words);
  byId("sign-in").hidden = false;
}

function showSite() {
  if (site.live) startLive(relearnSite);
  showTab();
}

// A scorer and `streamsleep view` take turns at one address.
async function relearnSite() {
  const before = JSON.stringify(site);
  await learnSite().catch(() => {});
  if (JSON.stringify(site) !== before) showSite();
}

async function start() {
  if (!token) return askForToken("This page needs its token");
  try {
    await learnSite();
  } catch (refusal) {
    if (refusal.status === 401) return askForToken("The token was refused");
  }
  showSite();
  setInterval(() => isConnected() || document.hidden || relearnSite(), RELEARN_MS);
}

byId("sign-in").onsubmit = (event) => {
  event.preventDefault();
  location.hash = `token=${byId("token").value.trim().split("token=").at(-1)}`;
};
byId("to-tonight").onclick = () => goTo("");
byId("to-nights").onclick = () => goTo("?nights");
byId("night-mode").onclick = toggleNightMode;
byId("night-mode").ariaPressed = root.classList.contains("night");
addEventListener("popstate", showTab);
navigator.serviceWorker?.register("worker.js").catch(() => {}); // Only on localhost and HTTPS; all works without it.
// The worker of version 0.1 drops the token from our requests, until its successor has taken over.
navigator.serviceWorker?.addEventListener("controllerchange", () => byId("sign-in").hidden || location.reload());
start();
