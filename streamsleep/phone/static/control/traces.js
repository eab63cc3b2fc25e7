// Draws the traces. It moves what it has drawn and adds only the new columns, so many channels cost little.

import { colour } from "../dom.js";
import { isElectric } from "./signals.js";

export const TOP = 54, BOTTOM = 18; // In CSS pixels, kept free for the marks and the times.
const LEAST_LAG_S = 0.35, MOST_LAG_S = 3;
const REFIT_MS = 1000;
const MOST_ROWS_OF_SWING = 1.5;

// Samples come in packets. This gives a time that runs evenly, a little behind the newest of them.
export class Playhead {
  atS = NaN;
  #speed = 1;
  #newestS = NaN;
  #sinceNewsS = 0;
  #lagS = LEAST_LAG_S;

  advance(newestS, elapsedS) {
    this.#sinceNewsS += elapsedS;
    if (newestS !== this.#newestS) {
      this.#lagS = Math.min(MOST_LAG_S, Math.max(LEAST_LAG_S, 0.995 * this.#lagS, 1.3 * this.#sinceNewsS));
      [this.#newestS, this.#sinceNewsS] = [newestS, 0];
    }
    const behindS = newestS - this.atS;
    if (!(behindS >= 0 && behindS < 2 * MOST_LAG_S)) return (this.atS = newestS - LEAST_LAG_S);
    const wanted = Math.max(0, 1 + (behindS + this.#sinceNewsS - this.#lagS) / this.#lagS / 2);
    this.#speed += (wanted - this.#speed) * Math.min(1, 2 * elapsedS);
    return (this.atS = Math.min(newestS, this.atS + this.#speed * elapsedS));
  }
}

export class Traces {
  #drawn = {}; // What the picture shows now.
  #ranges = []; // For the channels that are not in µV.
  #fittedMs = 0;

  constructor(canvas) {
    this.canvas = canvas;
    this.pen = canvas.getContext("2d", { alpha: false });
  }

  // After the canvas was cleared.
  forget() {
    this.#drawn = {};
  }

  // `view` has `spanS`, and `gains` with the µV from one row to the next. Returns the time at the right edge.
  draw(signals, atS, view) {
    const { canvas, pen } = this, { width, height } = canvas, perS = width / view.spanS;
    const edge = Math.floor(atS * perS), look = JSON.stringify([view, width, height]), drawn = this.#drawn;
    const isSame = drawn.signals === signals && drawn.look === look && edge >= drawn.edge;
    const fresh = this.#refit(signals, atS, view.spanS, !isSame) ? width : Math.min(width, edge - drawn.edge);
    if (fresh > 0) {
      if (fresh === width) this.colours = { scored: colour("bright"), other: colour("text") };
      else pen.drawImage(canvas, -fresh, 0);
      pen.fillStyle = "#000";
      pen.fillRect(width - fresh, 0, fresh, height);
      signals.channels.forEach((_, channel) => this.#drawColumns(signals, channel, edge, fresh, view));
    }
    this.#drawn = { signals, look, edge };
    return edge / perS;
  }

  #drawColumns(signals, channel, edge, count, { spanS, gains, scored }) {
    const { pen, canvas: { width, height } } = this, about = signals.channels[channel], thickness = devicePixelRatio;
    const row = (height - (TOP + BOTTOM) * devicePixelRatio) / signals.channels.length;
    const middle = TOP * devicePixelRatio + (channel + 0.5) * row, step = (spanS * signals.rateHz) / width;
    // Negative is up, as scorers read it, for what is in µV.
    const { centre, size } = isElectric(about) ? { centre: 0, size: gains[about.kind] ?? gains.eeg } : this.#ranges[channel];
    const perUnit = isElectric(about) ? 1 / size : -1 / size;
    const y = (value) => middle + row * Math.max(-MOST_ROWS_OF_SWING, Math.min(MOST_ROWS_OF_SWING, (value - centre) * perUnit));
    pen.fillStyle = about.name === scored ? this.colours.scored : this.colours.other;
    for (let column = edge - count; column < edge; column++) {
      const [least, most] = signals.extremes(channel, column * step, (column + 1) * step);
      if (least > most) continue;
      const one = y(least), other = y(most);
      pen.fillRect(width - edge + column, Math.min(one, other) - thickness / 2, 1, Math.abs(one - other) + thickness);
    }
  }

  // Motion, pulse and the like have no usual size, so each fills its row. Returns whether all must be drawn anew.
  #refit(signals, atS, spanS, anew) {
    if (!anew && performance.now() - this.#fittedMs < REFIT_MS) return false;
    this.#fittedMs = performance.now();
    let hasChanged = anew;
    signals.channels.forEach((about, channel) => {
      if (isElectric(about)) return;
      const [least, most] = signals.extremes(channel, (atS - spanS) * signals.rateHz, signals.end);
      const range = least <= most ? { centre: (least + most) / 2, size: 1.4 * (most - least) || 1e-9 } : { centre: 0, size: 1 };
      const old = this.#ranges[channel], fits = old && Math.abs(range.centre - old.centre) + range.size / 2.8 <= old.size / 2;
      if (anew || !fits || range.size < old.size / 3) [this.#ranges[channel], hasChanged] = [range, true];
    });
    return hasChanged;
  }
}
