// Draws what lies over the traces: the seconds, the stages, spindles and slow waves, cues and markers.

import { colour } from "../dom.js";
import { EPOCH_S, STAGE_OF } from "../stages.js";
import { BOTTOM, TOP } from "./traces.js";

const STAGE_Y = 0, CUE_Y = 30, MARKER_Y = 44, LABEL_WIDTH = 220;
const colours = new Map(), times = new Intl.DateTimeFormat([], { hour: "2-digit", minute: "2-digit", second: "2-digit", hourCycle: "h23" });

const shade = (name) => colours.get(name) ?? colours.set(name, colour(name)).get(name);

export const timeOf = (night, atS) => times.format(1000 * (night.start + atS));

export const cueWords = ({ rule, count, sound, sham, played }) =>
  (sound ?? `${rule} ${count}`) + (sham ? " (sham)" : played === false ? " (not played)" : "");

export function drawMarks(canvas, night, endS, spanS) {
  const pen = canvas.getContext("2d"), width = canvas.width / devicePixelRatio, height = canvas.height / devicePixelRatio;
  const paper = { pen, width, height, endS, firstS: endS - spanS, x: (atS) => width - ((endS - atS) / spanS) * width };
  pen.setTransform(devicePixelRatio, 0, 0, devicePixelRatio, 0, 0);
  pen.clearRect(0, 0, width, height);
  pen.font = "12px system-ui, sans-serif";
  drawSeconds(paper, night);
  drawStages(paper, night);
  for (const [kind, onsetS, durationS] of night.events) {
    const [name, y, thickness] = kind === "spindle" ? ["good", TOP - 6, 4] : ["N3", TOP, 2];
    const left = paper.x(onsetS), length = paper.x(onsetS + durationS) - left - 1;
    fill(pen, name, 1, left, y, length, thickness);
    fill(pen, name, kind === "spindle" ? 0.22 : 0.1, left, TOP, length, height - TOP - BOTTOM);
  }
  drawLines(paper, night.cues.map((cue) => [cue.at_s, cueWords(cue)]), "warning", CUE_Y, []);
  drawLines(paper, night.markers.map((marker) => [marker.at_s, marker.label]), "bright", MARKER_Y, [4, 4]);
}

function fill(pen, name, opacity, ...box) {
  Object.assign(pen, { fillStyle: shade(name), globalAlpha: opacity });
  pen.fillRect(...box);
  pen.globalAlpha = 1;
}

function drawSeconds({ pen, height, firstS, endS, x }, night) {
  for (let second = Math.max(0, Math.floor(firstS) - 2); second <= endS; second++) {
    fill(pen, "edge", second % EPOCH_S ? 0.35 : 1, x(second), TOP, 1, height - TOP - BOTTOM);
    pen.fillStyle = shade("quiet");
    if (second % 5 === 0) pen.fillText(timeOf(night, second), x(second), height - 3);
  }
}

// The epoch that is still open has no stage yet, and shows the newest one faintly.
function drawStages({ pen, firstS, endS, x }, night) {
  for (let epoch = Math.max(0, Math.floor(firstS / EPOCH_S)); epoch * EPOCH_S < endS; epoch++) {
    const scored = STAGE_OF[night.hypnogram[epoch]], stage = scored ?? night.stage;
    const left = x(epoch * EPOCH_S);
    if (!stage) continue;
    fill(pen, stage, scored ? 0.5 : 0.2, left, STAGE_Y, x((epoch + 1) * EPOCH_S) - left - 2, 16);
    pen.fillStyle = shade("bright");
    for (const intoS of [0, 10, 20]) pen.fillText(scored ?? `last scored: ${stage}`, x(epoch * EPOCH_S + intoS) + 4, STAGE_Y + 12);
  }
}

// Each label ends before the next line.
function drawLines({ pen, width, height, x }, marks, name, y, dashes) {
  Object.assign(pen, { fillStyle: shade(name), strokeStyle: shade(name), lineWidth: 1.5 });
  pen.setLineDash(dashes);
  marks.sort(([one], [other]) => one - other).forEach(([atS, words], n) => {
    const left = x(atS), room = Math.min(LABEL_WIDTH, (marks[n + 1] ? x(marks[n + 1][0]) : Infinity) - left - 6);
    if (left < -LABEL_WIDTH || left > width) return;
    pen.beginPath();
    pen.moveTo(left, y - 10);
    pen.lineTo(left, height - BOTTOM);
    pen.stroke();
    const fitting = Math.floor((words.length * room) / pen.measureText(words).width);
    if (fitting >= words.length || fitting > 2) pen.fillText(fitting >= words.length ? words : `${words.slice(0, fitting - 2)}…`, left + 4, y);
  });
}
