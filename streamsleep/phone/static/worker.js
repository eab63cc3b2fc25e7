// Lets the installed page open while the scorer is away, to say so. It keeps the page's files and no sleep data.

const FILES = [".", "style.css", "main.js", "alarm.js", "hypnogram.js", "memory.js", "mqtt.js", "time.js", "view.js"];

self.addEventListener("install", (event) => event.waitUntil(caches.open("page").then((cache) => cache.addAll(FILES))));

self.addEventListener("fetch", (event) => {
  if (event.request.method === "GET") event.respondWith(freshOrKept(event.request.url.split("#")[0]));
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
