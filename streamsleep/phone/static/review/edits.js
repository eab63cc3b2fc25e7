// The night under review, kept in step with the computer. An edit shows at once, and waits in order until it is saved.
//
// It sets one `place` (an epoch, lights_off_s or lights_on_s) `from` the value that the page showed `to` another, so
// that it cannot overwrite what was changed elsewhere.

import { ask, newId } from "../api.js";
import { forget, recall, recallAll, remember } from "../memory.js";
import { LETTER_OF } from "../stages.js";

const ASK_EVERY_MS = 1000, ANSWER_MS = 8000;
const FINAL = [409, 422]; // Any other failure may pass.

const valueAt = (night, place) => (typeof place === "number" ? night.corrections[place] : night[place]) ?? null;

export class Edits {
  waiting = []; // Oldest first.
  refused = []; // Each with its `reason`, until the user has dismissed it.
  undoable = [];
  redoable = [];
  trouble = ""; // Why the computer did not answer, as long as that lasts.
  hasSaved = false;
  #path;
  #saved;
  #onChange;
  #wake = () => {};

  // `night` is as the computer describes it.
  constructor(path, night, onChange) {
    [this.#path, this.#saved, this.#onChange] = [path, night, onChange];
    this.waiting = recallAll(this.#keyOf({ id: "" })).sort((a, b) => a.order - b.order);
    for (const sign of ["focus", "online", "visibilitychange"]) addEventListener(sign, () => this.#wake());
    this.#keepInStep();
  }

  // With the edits that wait. Only its summary is as it was saved.
  get night() {
    const night = { ...this.#saved, corrections: { ...this.#saved.corrections } };
    for (const { place, to } of this.waiting) {
      if (typeof place !== "number") night[place] = to;
      else if (to === null) delete night.corrections[place];
      else night.corrections[place] = to;
    }
    night.stages = [...night.model_stages].map((letter, epoch) => LETTER_OF[night.corrections[epoch]] ?? letter).join("");
    return night;
  }

  read(leaf, patienceMs) {
    return ask(`${this.#path}${leaf}?identity=${this.#saved.identity}`, undefined, patienceMs);
  }

  // `epoch` is where it was made. It is held back until `check()` has resolved, and refused if that throws.
  make(place, to, epoch, check) {
    const step = { place, from: valueAt(this.night, place), to, epoch };
    if (step.from === to) return;
    this.undoable.push(step);
    this.redoable = [];
    this.#enqueue(step, step, check);
  }

  // These two return the epoch of the step, if there is one.
  undo() {
    const step = this.undoable.pop();
    if (!step) return;
    this.redoable.push(step);
    this.#enqueue({ ...step, from: step.to, to: step.from }, step);
    return step.epoch;
  }

  redo() {
    const step = this.redoable.pop();
    if (!step) return;
    this.undoable.push(step);
    this.#enqueue(step, step);
    return step.epoch;
  }

  discard() {
    for (const edit of this.waiting) this.#drop(edit);
    this.#onChange();
  }

  // A key for each edit, so that two tabs never write over each other's.
  #keyOf = ({ id }) => `edit ${this.#saved.identity} ${id}`;

  async #enqueue(change, step, check) {
    const order = Math.max(Date.now(), (this.waiting.at(-1)?.order ?? 0) + 1);
    const kept = { ...change, id: newId(), order }, edit = { ...kept, step, isHeld: true };
    this.waiting.push(edit);
    try {
      await check?.();
      edit.isHeld = false;
      if (this.waiting.includes(edit)) remember(this.#keyOf(edit), kept);
    } catch (refusal) {
      this.#refuse(edit, refusal.message);
    }
    this.#wake();
    this.#onChange();
  }

  #remove(edit) {
    this.waiting = this.waiting.filter((other) => other !== edit);
    forget(this.#keyOf(edit));
  }

  // What never happened can be neither undone nor redone.
  #drop(edit) {
    this.#remove(edit);
    [this.undoable, this.redoable] = [this.undoable, this.redoable].map((steps) => steps.filter((step) => step !== edit.step));
  }

  #refuse(edit, reason) {
    this.#drop(edit);
    this.refused.push({ ...edit, reason });
  }

  async #send(edit) {
    const { id: command, place, from, to: value } = edit;
    const body = { command, seen: String(from ?? ""), identity: this.#saved.identity, place, value };
    // Another tab may have found it waiting, and sent it.
    const isOurs = edit.step || recall(this.#keyOf(edit));
    try {
      await this.#take(isOurs ? await ask(`${this.#path}/review`, body, ANSWER_MS) : await this.read("/review", ANSWER_MS));
      this.#remove(edit);
      this.hasSaved = true;
    } catch (refusal) {
      if (!FINAL.includes(refusal.status)) throw refusal;
      await this.#take(await this.read("/review", ANSWER_MS));
      this.#refuse(edit, refusal.message);
    }
  }

  async #take(state) {
    const hasNewLabels = state.model_stages !== this.#saved.model_stages;
    this.#saved = hasNewLabels ? await this.read("") : { ...this.#saved, ...state };
  }

  // One request at a time, so that no answer overtakes another.
  async #keepInStep() {
    const next = () => (this.waiting[0]?.isHeld ? undefined : this.waiting[0]);
    const looks = () => JSON.stringify([this.#saved.model_stages, this.#saved.corrections, this.#saved.lights_off_s, this.#saved.lights_on_s, this.trouble]);
    for (;;) {
      if (this.trouble || !next()) {
        await new Promise((resolve) => setTimeout((this.#wake = resolve), ASK_EVERY_MS));
      }
      const edit = next(), before = looks();
      if (!edit && document.hidden) continue;
      try {
        await (edit ? this.#send(edit) : this.#take(await this.read("/review", ANSWER_MS)));
        this.trouble = "";
      } catch (refusal) {
        this.trouble = refusal.message;
      }
      if (edit || looks() !== before) this.#onChange();
    }
  }
}
