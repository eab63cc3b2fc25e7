// Sends commands to the scorer. Each has an id, so it is safe to send again, and names the state that the page saw.

import { ask, newId, site } from "../api.js";
import { recall, remember } from "../memory.js";

const ANSWER_MS = 8000, RETRY_ANSWER_MS = 4000;
const KEPT_MS = 2 * 3600e3; // A scorer that comes back rings up to an hour late.
const REFUSALS = [400, 403, 409]; // Any other failure may pass.

let isSending = false;

export const mayCommand = () => Boolean(site.control && site.alarm);

// Rejects with a Refusal. For what the user waits to see done.
export const send = (path, body) => ask(path, { ...body, command: newId() }, ANSWER_MS);

export const queued = () => (recall("commands") ?? []).filter(({ at }) => Date.now() - at < KEPT_MS);

// Keeps a command, also over a reload, until the scorer has answered it. It replaces one about the same state.
export function enqueue(path, body) {
  const others = queued().filter((waiting) => waiting.body.seen !== body.seen);
  remember("commands", [...others, { path, body: { ...body, command: newId() }, at: Date.now() }]);
}

// Tries the oldest command. Gives it back if the scorer has carried it out.
export async function sendQueued() {
  const [oldest] = queued();
  if (!oldest || isSending) return null;
  isSending = true;
  const refusal = await ask(oldest.path, oldest.body, RETRY_ANSWER_MS).then(() => null, (failure) => failure);
  isSending = false;
  if (!refusal || REFUSALS.includes(refusal.status)) {
    remember("commands", queued().filter(({ body }) => body.command !== oldest.body.command));
  }
  return refusal ? null : oldest;
}
