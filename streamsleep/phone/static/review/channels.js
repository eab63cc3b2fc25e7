// Draws one epoch of the stored channels, a row for each, with those first that a scorer needs beside the EEG.

import { colour, freshPen, strokeWave } from "../dom.js";
import { EPOCH_S } from "../stages.js";

const ROW_PX = 64;
// Half a row's height, as a share of the scored EEG's. It stays the same all night, so that a fall in muscle tone shows.
const SHARES = { eog: 1, emg: 1 / 5, ecg: 10, eeg: 2 / 3 };
const ORDER = [...Object.keys(SHARES), undefined];

const rank = ({ kind }) => ORDER.indexOf(kind in SHARES ? kind : undefined);
const rounded = (value) => Number(value.toPrecision(3));

// The values at the top and at the bottom of a row, and those in words. Other sensors fill their row in each epoch.
function scaleOf({ kind, unit }, samples, halfHeightUv) {
  if (kind in SHARES && unit === "uV") {
    const half = SHARES[kind] * halfHeightUv;
    return [-half, half, `±${rounded(half)} µV`];
  }
  const values = samples.filter((sample) => sample !== null), low = Math.min(...values), high = Math.max(...values);
  const margin = (high - low) / 8 || 1;
  return [high + margin, low - margin, `${rounded(low)} to ${rounded(high)} ${unit}`];
}

// Each of the `channels` has its `row` in `traces`, which are undefined until they have come.
export function drawChannels(canvas, channels, traces, halfHeightUv) {
  canvas.hidden = !channels.length;
  canvas.style.height = `${channels.length * ROW_PX}px`;
  canvas.ariaLabel = traces ? `Channels: ${channels.map(({ name }) => name).join(", ")}` : "Loading";
  const { pen, width, height } = freshPen(canvas);
  if (!traces) return;
  pen.fillStyle = colour("line");
  for (let second = 0; second <= EPOCH_S; second++) pen.fillRect(Math.min(width - 1, Math.round((second / EPOCH_S) * width)), 0, 1, height);
  [...channels].sort((a, b) => rank(a) - rank(b)).forEach((channel, place) => {
    const samples = traces[channel.row], top = place * ROW_PX, [above, below, range] = scaleOf(channel, samples, halfHeightUv);
    const y = (value) => top + ROW_PX * Math.max(0, Math.min(1, (value - above) / (below - above)));
    Object.assign(pen, { strokeStyle: colour("text"), lineWidth: 0.8 });
    strokeWave(pen, samples, (n) => (n / samples.length) * width, y);
    const label = `${channel.name}, ${samples.some((sample) => sample !== null) ? range : "no samples"}`;
    pen.clearRect(0, top, pen.measureText(label).width + 6, 14);
    pen.fillStyle = colour("bright");
    pen.fillText(label, 2, top + 11);
  });
}
