// Draws one epoch of EEG, negative up as scorers read it, with its spindles and slow waves. A narrow screen gets
// three rows of 10 s, since a spindle cannot be made out in 11 pixels a second.

import { colour, freshPen, strokeWave } from "../dom.js";
import { EPOCH_S } from "../stages.js";

const LEAST_PIXELS_PER_S = 24;
const SLOW_WAVE_UV = 75; // From peak to peak, by the AASM's rule.

function drawRow(pen, { top, width, height, fromS, spanS }, { samples_uv: samples, rate_hz: rate }, events, halfHeightUv) {
  const x = (seconds) => ((seconds - fromS) / spanS) * width, y = (uv) => top + (height / 2) * (1 + uv / halfHeightUv);
  pen.save();
  pen.beginPath();
  pen.rect(0, top, width, height);
  pen.clip();
  pen.fillStyle = colour("line");
  for (let second = fromS; second <= fromS + spanS; second++) pen.fillRect(Math.min(width - 1, Math.round(x(second))), top, 1, height);
  pen.fillStyle = colour("edge");
  for (const uv of [-SLOW_WAVE_UV / 2, SLOW_WAVE_UV / 2]) {
    for (let left = 0; left < width; left += 6) pen.fillRect(left, Math.round(y(uv)), 2, 1);
  }
  // Above and below, so that they differ in night mode too.
  for (const { kind, onset_s: onset, duration_s: length } of events) {
    const left = x(onset), wide = x(onset + length) - left - 1;
    pen.fillStyle = colour(kind === "spindle" ? "spindle" : "slow-wave");
    pen.fillRect(left, kind === "spindle" ? top : top + height - 4, wide, 4);
    pen.globalAlpha = 0.16;
    pen.fillRect(left, top, wide, height);
    pen.globalAlpha = 1;
  }
  pen.strokeStyle = colour("bright");
  pen.lineWidth = 0.9;
  strokeWave(pen, samples.slice(fromS * rate, (fromS + spanS) * rate + 1), (n) => x(fromS + n / rate), y);
  pen.fillStyle = colour("quiet");
  for (let second = fromS; second < fromS + spanS; second += 5) pen.fillText(`${second} s`, x(second) + 3, top + height - 8);
  pen.restore();
}

// The events' onsets count from the epoch's start.
export function drawWave(canvas, wave, events, halfHeightUv, hasFailed) {
  const { pen, width, height } = freshPen(canvas), rows = width / EPOCH_S < LEAST_PIXELS_PER_S ? 3 : 1, gap = rows > 1 ? 6 : 0;
  const write = (words) => Object.assign(pen, { textAlign: "center", fillStyle: colour("text") }).fillText(words, width / 2, height / 2);
  if (hasFailed) write("The EEG cannot be shown, so this epoch cannot be scored.");
  if (!wave) return;
  for (let row = 0; row < rows; row++) {
    const spanS = EPOCH_S / rows, box = { top: (row * height) / rows, width, height: height / rows - gap, fromS: row * spanS, spanS };
    drawRow(pen, box, wave, events, halfHeightUv);
  }
  if (wave.samples_uv.every((sample) => sample === null)) write("No samples were kept for this epoch.");
}
