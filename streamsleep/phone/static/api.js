// Asks the server, with the token of this page's address.

import { recall, remember } from "./memory.js";

const PATIENCE_MS = 60e3;

export const token = new URLSearchParams(location.hash.slice(1)).get("token") ?? recall("token");
if (token) remember("token", token);
addEventListener("hashchange", () => location.reload());

// The server's own sentence, or with a `status` of 0 that it cannot be reached.
export class Refusal extends Error {
  constructor(text, status) {
    super(text.charAt(0).toUpperCase() + text.slice(1));
    this.status = status;
  }
}

// With a `body` it is a request to change something.
export async function ask(path, body, patienceMs = PATIENCE_MS) {
  const headers = { Authorization: `Bearer ${encodeURIComponent(token)}`, "Content-Type": "application/json" };
  const change = body && { method: "POST", body: JSON.stringify(body) };
  let response, text;
  try {
    response = await fetch(`api/${path}`, { headers, signal: AbortSignal.timeout?.(patienceMs), ...change });
    text = await response.text();
  } catch {
    throw new Refusal("The computer cannot be reached.", 0);
  }
  if (!response.ok) throw new Refusal(text, response.status);
  return JSON.parse(text);
}

// For a command. Not `randomUUID`, which plain HTTP lacks.
export const newId = () => crypto.getRandomValues(new Uint32Array(4)).join("-");

// What the server has (live, eeg, alarm, nights), and whether our token may change it (control).
export const site = recall("site") ?? { live: true };

export async function learnSite() {
  remember("site", Object.assign(site, await ask("site", undefined, 5000)));
}
