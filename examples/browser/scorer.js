// Scores one night with a portable file. This is all that an app in Kotlin or Swift has to port.

import { Tensor } from "onnxruntime-web";

const STAGES = ["W", "N1", "N2", "N3", "REM"];

export class Scorer {
  stages = []; // One for each epoch so far.
  final = 0; // So many of them will not change again.
  #session; #epoch; #state;
  #filled = 0;
  #queue = Promise.resolve();

  constructor(session) {
    const [samples, state] = session.inputMetadata.map((input) => input.shape[1]);
    this.#session = session;
    this.#epoch = new Float32Array(samples);
    this.#state = new Tensor("float32", new Float32Array(state), [1, state]); // A night starts with zeros.
  }

  // Takes any number of samples in µV, with NaN for each that was lost. Resolves to the labels that they bring.
  push(samples) {
    const copy = Float32Array.from(samples, (sample) => sample ?? NaN);
    return (this.#queue = this.#queue.then(() => this.#take(copy))); // Each epoch needs the state of the one before.
  }

  async #take(samples) {
    const labels = [];
    for (const sample of samples) {
      this.#epoch[this.#filled++] = sample;
      if (this.#filled === this.#epoch.length) labels.push(...(await this.#scoreEpoch()));
    }
    return labels;
  }

  async #scoreEpoch() {
    const samples = new Tensor("float32", this.#epoch, [1, this.#epoch.length]);
    const { probabilities, quality, next_state } = await this.#session.run({ samples, state: this.#state });
    this.#state = next_state;
    this.#filled = 0;
    const newest = this.stages.length, lags = probabilities.dims[1] - 1, labels = [];
    for (let lag = 0; lag <= Math.min(lags, newest); lag++) {
      const epoch = newest - lag, row = probabilities.data.subarray(5 * lag, 5 * lag + 5);
      const confidence = Math.max(...row);
      const stage = confidence > 0 ? STAGES[row.indexOf(confidence)] : "UNS"; // A refused epoch's row is zeros.
      if (lag === 0) labels.push({ epoch, stage, confidence, status: "provisional", quality: quality.data[0] });
      if (lag === lags) labels.push({ epoch, stage, confidence, status: "final" });
      else if (lag > 0 && stage !== this.stages[epoch]) labels.push({ epoch, stage, confidence, status: "revised" });
      this.stages[epoch] = stage;
    }
    this.final = Math.max(0, this.stages.length - lags);
    return labels;
  }
}
