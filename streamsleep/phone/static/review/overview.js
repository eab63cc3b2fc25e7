// The whole night above the waveform: where we are, what was corrected, and when the lights were off.

import { shape } from "../dom.js";
import { drawNight, LEFT } from "../hypnogram.js";
import { EPOCH_S } from "../stages.js";

export function drawOverview(svg, night, epoch) {
  const count = night.stages.length, axes = drawNight(svg, night, count);
  if (!axes) return;
  const { x, bottom } = axes;
  const band = (kind, from, to, y = 0, height = bottom) => shape("rect", { class: kind, x: x(from), y, width: Math.max(2, x(to) - x(from)), height });
  svg.append(
    ...(night.lights_off_s ? [band("lit", 0, night.lights_off_s / EPOCH_S)] : []),
    ...(night.lights_on_s === null ? [] : [band("lit", night.lights_on_s / EPOCH_S, count)]),
    ...Object.keys(night.corrections).map((index) => band("corrected", Number(index), Number(index) + 1, bottom - 3, 5)),
    band("cursor", epoch, epoch + 1),
  );
}

export function epochUnder(event, svg, count) {
  const box = svg.getBoundingClientRect();
  return Math.floor(((event.clientX - box.left - LEFT) / (box.width - LEFT - 1)) * count);
}
