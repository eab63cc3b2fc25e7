// Keeps the last seconds of every channel, filtered as a sleep laboratory shows them.

const KEPT_S = 45;
const LARGEST = 1e12;
// The AASM's display filters, in Hz. Other kinds of channel are shown as they come.
const BANDS = { eeg: [0.3, 35], eog: [0.3, 35], emg: [10, 100], ecg: [0.3, 70] };
const MAINS_HZ = [50, 60];

export const isElectric = ({ kind }) => kind in BANDS;

// Coefficients [b0, b1, b2, a1, a2], after Bristow-Johnson's Audio EQ Cookbook.
function secondOrder(hz, rateHz, q, numerator) {
  const angle = (2 * Math.PI * hz) / rateHz, cos = Math.cos(angle), alpha = Math.sin(angle) / (2 * q);
  return [...numerator(cos), -2 * cos, 1 - alpha].map((value) => value / (1 + alpha));
}

function sectionsFor(kind, rateHz) {
  const [lowHz, highHz] = BANDS[kind], fits = (hz) => hz < 0.47 * rateHz;
  // First order, which shifts a slow wave's phase least.
  const k = Math.tan((Math.PI * lowHz) / rateHz), highPass = [1 / (1 + k), -1 / (1 + k), 0, (k - 1) / (1 + k), 0];
  const lowPass = (hz) => secondOrder(hz, rateHz, Math.SQRT1_2, (cos) => [(1 - cos) / 2, 1 - cos, (1 - cos) / 2]);
  const notch = (hz) => secondOrder(hz, rateHz, 10, (cos) => [1, -2 * cos, 1]);
  return [highPass, ...[highHz].filter(fits).map(lowPass), ...MAINS_HZ.filter(fits).map(notch)];
}

// A function from each sample to its filtered value. It starts afresh after a gap, so an offset leaves no long swing.
function filterFor(channel, rateHz) {
  if (!isElectric(channel)) return (sample) => (Math.abs(sample) < LARGEST ? sample : NaN);
  const sections = sectionsFor(channel.kind, rateHz), state = new Float64Array(2 * sections.length);
  let offset = NaN;
  return (sample) => {
    if (!(Math.abs(sample) < LARGEST)) return (offset = NaN);
    if (Number.isNaN(offset)) {
      offset = sample;
      state.fill(0);
    }
    let value = sample - offset;
    for (let n = 0; n < sections.length; n++) {
      const section = sections[n], input = value;
      value = section[0] * input + state[2 * n];
      state[2 * n] = section[1] * input - section[3] * value + state[2 * n + 1];
      state[2 * n + 1] = section[2] * input - section[4] * value;
    }
    return value;
  };
}

export class Signals {
  // From the part `signals` of the scorer's answer.
  constructor({ channels, rate_hz, first }) {
    Object.assign(this, { channels, rateHz: rate_hz, end: first, length: Math.ceil(KEPT_S * rate_hz) });
    this.rows = channels.map(() => new Float32Array(this.length).fill(NaN));
    this.filters = channels.map((channel) => filterFor(channel, rate_hz));
  }

  get endS() {
    return this.end / this.rateHz;
  }

  // The samples begin at `end`.
  append(base64) {
    const text = atob(base64), bytes = new Uint8Array(text.length);
    for (let n = 0; n < text.length; n++) bytes[n] = text.charCodeAt(n);
    const samples = new Float32Array(bytes.buffer), count = samples.length / this.rows.length;
    this.rows.forEach((row, channel) => {
      const filter = this.filters[channel];
      for (let n = 0; n < count; n++) row[(this.end + n) % this.length] = filter(samples[channel * count + n]);
    });
    this.end += count;
  }

  // At a position that may lie between two samples. NaN where there is none.
  valueAt(channel, position) {
    const before = Math.floor(position), row = this.rows[channel];
    if (before < Math.max(0, this.end - this.length) || before + 1 >= this.end) return NaN;
    const value = row[before % this.length];
    return value + (position - before) * (row[(before + 1) % this.length] - value);
  }

  // The least and the greatest value between two positions, so that no spike is lost between two pixels.
  extremes(channel, from, to) {
    const row = this.rows[channel], end = Math.min(to, this.end);
    let least = Infinity, most = -Infinity;
    const take = (value) => {
      if (value < least) least = value;
      if (value > most) most = value;
    };
    take(this.valueAt(channel, from));
    take(this.valueAt(channel, to));
    for (let n = Math.max(Math.ceil(from), this.end - this.length, 0); n < end; n++) take(row[n % this.length]);
    return [least, most];
  }
}
