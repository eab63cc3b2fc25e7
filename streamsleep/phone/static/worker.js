// Lets the installed page open while the scorer is away, to say so and to ring. It keeps the page's files and no sleep data.

const SHARED = ["api.js", "dom.js", "hypnogram.js", "main.js", "memory.js", "stages.js", "style.css", "theme.js", "time.js"];
const NIGHTS = ["nights.css", "nights.js", "trends.js"];
const TONIGHT = [
  ...["alarm.js", "awake.js", "awake.mp4", "commands.js", "contact.js", "eeg.js", "feed.js", "live.js"],
  ...["morning.js", "mqtt.js", "ringing.js", "sound.js", "stored.js", "tonight.css", "view.js"],
];
const FILES = [".", ...SHARED, ...NIGHTS.map((name) => `nights/${name}`), ...TONIGHT.map((name) => `tonight/${name}`)];
const KEPT = FILES.map((name) => new URL(name, location.href).href);

self.addEventListener("install", (event) => {
  self.skipWaiting(); // An earlier version kept every answer.
  event.waitUntil(caches.delete("page").then(() => caches.open("page")).then((cache) => cache.addAll(FILES)));
});

self.addEventListener("fetch", (event) => {
  const url = event.request.url.split(/[?#]/)[0];
  if (event.request.method === "GET" && KEPT.includes(url)) event.respondWith(freshOrKept(url));
});

async function freshOrKept(url) {
  const cache = await caches.open("page");
  try {
    const response = await fetch(url, { signal: AbortSignal.timeout(5000) });
    if (response.ok) await cache.put(url, response.clone());
    return response;
  } catch {
    return (await cache.match(url)) ?? Response.error();
  }
}
