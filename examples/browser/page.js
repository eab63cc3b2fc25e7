// Plays a file through the scorer. An app would push what its headband sends instead.

import { InferenceSession } from "onnxruntime-web";
import { drawHypnogram } from "./hypnogram.js";
import { Scorer } from "./scorer.js";

const [status, file, check, canvas] = ["status", "file", "check", "hypnogram"].map((id) => document.getElementById(id));
let session, epochSamples;

async function fetched(name) {
  const answer = await fetch(name);
  if (!answer.ok) throw new Error(`${name} is missing. Export it into this folder.`);
  return answer;
}

async function load() {
  session = await InferenceSession.create(await (await fetched("scorer.onnx")).arrayBuffer());
  epochSamples = session.inputMetadata[0].shape[1];
  drawHypnogram(canvas, [], 0);
  return `Ready for samples at ${epochSamples / 30} Hz.`;
}

function samplesOf(text) {
  return Float32Array.from(text.trimEnd().split(/\r*\n|\r/), (line, number) => {
    // An empty line may be a lost sample or mere spacing, and the wrong guess would shift the whole night.
    if (!line.trim() || (Number.isNaN(Number(line)) && !/^\s*nan\s*$/i.test(line))) {
      throw new Error(`Line ${number + 1} is not a number. Give one sample, such as -12.5 or NaN, on each line.`);
    }
    return Number(line);
  });
}

async function play(samples) {
  if (samples.length < epochSamples) throw new Error("The file is shorter than one epoch of 30 s. Choose a longer one.");
  const scorer = new Scorer(session), labels = [];
  for (let start = 0; start < samples.length; start += 20 * epochSamples) {
    labels.push(...(await scorer.push(samples.slice(start, start + 20 * epochSamples))));
    drawHypnogram(canvas, scorer.stages, scorer.final);
    await new Promise((resolve) => setTimeout(resolve)); // Lets the browser paint.
  }
  return { stages: scorer.stages, labels };
}

async function scoreFile() {
  const { stages, labels } = await play(samplesOf(await file.files[0].text()));
  const revisions = labels.filter((label) => label.status === "revised").length;
  const unscored = stages.filter((stage) => stage === "UNS").length;
  return `${stages.length} epochs at ${epochSamples / 30} Hz, ${unscored} of them unscored, with ${revisions} revisions.`;
}

async function checkVectors() {
  const vectors = await (await fetched("scorer.vectors.json")).json();
  const { stages, labels } = await play(vectors.epochs.flatMap((epoch) => epoch.samples));
  const isRight = ({ epoch, quality, confidence }) =>
    quality === vectors.epochs[epoch].quality &&
    Math.abs(confidence - Math.max(...vectors.epochs[epoch].probabilities[0])) <= vectors.tolerance;
  const right = `${stages}` === `${vectors.stages}` && labels.filter((label) => label.status === "provisional").every(isRight);
  return right ? "This browser gives what the test vectors expect." : "This browser does NOT match the test vectors.";
}

async function show(work) {
  file.disabled = check.disabled = true;
  status.textContent = "Working…";
  status.textContent = await work().catch((error) => error.message ?? error);
  file.value = "";
  file.disabled = check.disabled = !session;
}

file.onchange = () => show(scoreFile);
check.onclick = () => show(checkVectors);
show(load);
