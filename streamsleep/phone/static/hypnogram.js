// Draws the night, and its latest epochs large enough to tell apart.

import { hour } from "./time.js";

const STAGE_OF = { W: "W", R: "REM", 1: "N1", 2: "N2", 3: "N3", U: "UNS" };
const ROWS = ["W", "REM", "N1", "N2", "N3", "UNS"];
const LEFT = 32, ROW = 23, BAR = 11, HOUR_MS = 3600e3, LABEL_WIDTH = 48, LATEST = 12;

function shape(name, attributes, ...children) {
  const element = document.createElementNS("http://www.w3.org/2000/svg", name);
  for (const [key, value] of Object.entries(attributes)) element.setAttribute(key, value);
  element.append(...children);
  return element;
}

function epochsOf(hypnogram) {
  return [...(hypnogram?.stages ?? "")].map((letter, index) => {
    const open = hypnogram.revisions[index - hypnogram.final] > 0 ? "revised" : "provisional";
    return { index, stage: STAGE_OF[letter], status: index < hypnogram.final ? "final" : open };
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

function hourLines(start, spanMs, width) {
  const every = Math.ceil(LABEL_WIDTH / ((width * HOUR_MS) / spanMs)), shapes = [];
  for (let moment = new Date(start).setMinutes(60, 0, 0); moment < start + spanMs; moment += every * HOUR_MS) {
    const x = LEFT + ((moment - start) / spanMs) * width;
    const anchor = x > LEFT + width - LABEL_WIDTH / 3 ? "end" : "middle";
    shapes.push(shape("line", { class: "grid", x1: x, x2: x, y1: 0, y2: ROWS.length * ROW }));
    shapes.push(shape("text", { x, y: ROWS.length * ROW + 14, "text-anchor": anchor }, hour(moment)));
  }
  return shapes;
}

export function drawNight(svg, hypnogram) {
  const epochs = epochsOf(hypnogram), width = svg.getBoundingClientRect().width - LEFT - 1;
  if (width <= 0) return;
  const slots = Math.max(120, Math.ceil(epochs.length / 60) * 60);
  const x = (epoch) => LEFT + (epoch / slots) * width, y = (stage) => (ROWS.indexOf(stage) + 0.5) * ROW;
  const runs = runsOf(epochs);
  const steps = runs.map((run, n) => `${n ? "V" : `M${x(0)} `}${y(run.stage)}H${x(run.index + run.count)}`);
  const hatch = { id: "hatch", width: 3, height: 3, patternUnits: "userSpaceOnUse" };
  svg.replaceChildren(
    shape("pattern", hatch, shape("path", { d: "M0 3L3 0" })),
    ...ROWS.map((stage) => shape("text", { x: 0, y: y(stage) + 4 }, stage)),
    ...ROWS.map((stage) => shape("line", { class: "grid", x1: LEFT, x2: LEFT + width, y1: y(stage), y2: y(stage) })),
    ...(hypnogram ? hourLines(Date.parse(hypnogram.start), slots * hypnogram.epoch_s * 1000, width) : []),
    shape("path", { class: "steps", d: steps.join("") }),
    ...runs.map(({ index, count, stage, status }) => {
      const box = { x: x(index), y: y(stage) - BAR / 2, width: Math.max(0.8, x(count) - LEFT), height: BAR };
      return shape("rect", { ...box, class: status, "data-stage": stage, "data-epochs": count });
    }),
  );
  svg.setAttribute("aria-label", `Hypnogram of ${epochs.length} epochs`);
}

export function drawLatest(list, hypnogram) {
  const cells = epochsOf(hypnogram).slice(-LATEST).map(({ stage, status }) => {
    const cell = document.createElement("li");
    cell.textContent = { REM: "R", UNS: "–" }[stage] ?? stage;
    cell.className = status;
    cell.dataset.stage = stage;
    cell.title = cell.ariaLabel = `${stage}, ${status}`;
    return cell;
  });
  list.replaceChildren(...cells);
}
