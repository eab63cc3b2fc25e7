// Says what has been saved, what still waits and what was refused.

import { byId, say } from "../dom.js";

const MARKS = { lights_off_s: "lights off", lights_on_s: "lights on" };

function wordsFor({ place, to, epoch }) {
  if (place in MARKS) return to === null ? `no ${MARKS[place]}` : `${MARKS[place]} at epoch ${epoch}`;
  return to === null ? `no correction of epoch ${place}` : `epoch ${place} as ${to}`;
}

const listed = (edits) => edits.map(wordsFor).join(", ");

export function showSaving({ waiting, refused, trouble, hasSaved }) {
  const unsaved = refused.length + (trouble ? waiting.length : 0);
  say("saved", unsaved ? `${unsaved} not saved` : waiting.length ? "Saving…" : hasSaved ? "Saved" : "");
  const kept = waiting.length ? ` Not saved yet, and tried again every second: ${listed(waiting)}.` : "";
  say("waiting", trouble && `${trouble}${kept}`);
  byId("discard").hidden = !trouble || !waiting.length;
  const reasons = [...new Set(refused.map((edit) => edit.reason))];
  const lines = reasons.map((reason) => `Not saved: ${listed(refused.filter((edit) => edit.reason === reason))}. ${reason}`);
  say("refused", lines.join("\n"));
  byId("dismiss").hidden = !refused.length;
}
