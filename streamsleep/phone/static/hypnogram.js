// Draws a night's stages. A hypnogram is the message of that name; without `final`, all its epochs are final.

import { shape } from "./dom.js";
import { EPOCH_S, STAGE_OF } from "./stages.js";
import { hour } from "./time.js";

export const LEFT = 32;
const ROWS = ["W", "REM", "N1", "N2", "N3", "UNS"];
const AXIS = 20, HOUR_MS = 3600e3, LABEL_WIDTH = 48;

export function epochsOf(hypnogram) {
  return [...(hypnogram?.stages ?? "")].map((letter, index) => {
    const open = hypnogram.revisions?.[index - hypnogram.final] > 0 ? "revised" : "provisional";
    return { index, stage: STAGE_OF[letter], status: index >= hypnogram.final ? open : "final" };
  });
}

function runsOf(epochs) {
  const runs = [];
  for (const epoch of epochs) {
    const last = runs.at(-1);
    if (last && last.stage === epoch.stage && last.status === epoch.status) last.count++;
    else runs.push({ ...epoch, count: 1 });
  }
  return runs;
}

// Hours of the clock, or from the beginning if `start` is NaN.
function hourLines(start, spanMs, width, bottom) {
  const every = Math.ceil(LABEL_WIDTH / ((width * HOUR_MS) / spanMs)), shapes = [];
  const first = Number.isNaN(start) ? HOUR_MS : new Date(start).setMinutes(60, 0, 0) - start;
  for (let ms = first; ms < spanMs; ms += every * HOUR_MS) {
    const x = LEFT + (ms / spanMs) * width, anchor = x > LEFT + width - LABEL_WIDTH / 3 ? "end" : "middle";
    const words = Number.isNaN(start) ? `${ms / HOUR_MS} h` : hour(start + ms);
    shapes.push(shape("line", { class: "grid", x1: x, x2: x, y1: 0, y2: bottom }));
    shapes.push(shape("text", { x, y: bottom + 14, "text-anchor": anchor }, words));
  }
  return shapes;
}

// The axis is `slots` epochs long. Returns where an epoch begins and where the rows end, to draw more on it.
export function drawNight(svg, hypnogram, slots) {
  const epochs = epochsOf(hypnogram), box = svg.getBoundingClientRect();
  const width = box.width - LEFT - 1, bottom = box.height - AXIS, row = bottom / ROWS.length;
  const x = (epoch) => LEFT + (epoch / slots) * width, y = (stage) => (ROWS.indexOf(stage) + 0.5) * row;
  svg.setAttribute("aria-label", `Hypnogram of ${epochs.length} epochs`);
  if (width <= 0) return null;
  const runs = runsOf(epochs);
  const steps = runs.map((run, n) => `${n ? "V" : `M${x(0)} `}${y(run.stage)}H${x(run.index + run.count)}`);
  const hatch = { id: "hatch", width: 3, height: 3, patternUnits: "userSpaceOnUse" };
  svg.replaceChildren(
    shape("pattern", hatch, shape("path", { d: "M0 3L3 0" })),
    ...ROWS.map((stage) => shape("text", { x: 0, y: y(stage) + 4 }, stage)),
    ...ROWS.map((stage) => shape("line", { class: "grid", x1: LEFT, x2: LEFT + width, y1: y(stage), y2: y(stage) })),
    ...(hypnogram ? hourLines(Date.parse(hypnogram.start), slots * EPOCH_S * 1000, width, bottom) : []),
    shape("path", { class: "steps", d: steps.join("") }),
    ...runs.map(({ index, count, stage, status }) => {
      const bar = { x: x(index), y: y(stage) - row / 4, width: Math.max(0.8, x(count) - LEFT), height: row / 2 };
      return shape("rect", { ...bar, class: status, "data-stage": stage, "data-epochs": count });
    }),
  );
  return { x, bottom };
}
