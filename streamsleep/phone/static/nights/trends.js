// A small chart for each figure, with a bar for each day. A day without a night stays empty.

import { element, shape } from "../dom.js";
import { duration, hour } from "../time.js";

const DAY_MS = 86400e3, HOUR_MS = 3600e3, LEFT = 42, TOP = 6, AXIS = 16;

const mean = (values) => values.reduce((sum, value) => sum + value, 0) / values.length;
const wholePercent = (value) => `${Math.round(value)}%`;
const hours = (minutes) => (minutes % 60 ? `${minutes}′` : `${minutes / 60} h`);
const noonOf = (day) => new Date(`${day.date}T12:00`).getTime();
const dateOf = (moment) => new Date(moment).toLocaleDateString([], { day: "numeric", month: "short" });

const FIGURES = [
  { title: "Sleep time", key: "total_sleep_min", stage: "N2", words: duration, tick: hours, step: 120 },
  { title: "Efficiency", key: "efficiency_percent", stage: "W", words: wholePercent, tick: wholePercent, step: 100 },
  { title: "Deep sleep", key: "deep_min", stage: "N3", words: duration, tick: hours, step: 60 },
  { title: "REM sleep", key: "rem_min", stage: "REM", words: duration, tick: hours, step: 60 },
];

// `bars` are { day, from, to, words } on an axis that runs from `ends[0]` at the top to `ends[1]` at the bottom.
function chart({ title, headline, stage, bars, ends, tick, height }, { first, count, width }) {
  const slot = (width - LEFT) / count, bottom = height - AXIS;
  const y = (value) => TOP + ((value - ends[0]) / (ends[1] - ends[0])) * (bottom - TOP);
  const svg = shape(
    "svg",
    { width, height, role: "img", "aria-label": `${title}: ${headline}`, "data-stage": stage },
    ...ends.flatMap((end) => [
      shape("line", { class: "grid", x1: LEFT, x2: width, y1: y(end), y2: y(end) }),
      shape("text", { x: 0, y: y(end) + 4 }, tick(end)),
    ]),
    ...bars.map(({ day, from, to, words }) => {
      const x = LEFT + (Math.round((noonOf(day) - first) / DAY_MS) + 0.15) * slot;
      const box = { x, y: y(from), width: 0.7 * slot, height: Math.max(1, y(to) - y(from)), rx: Math.min(2, slot / 4) };
      return shape("rect", box, shape("title", {}, `${dateOf(noonOf(day))}: ${words}`));
    }),
    shape("text", { x: LEFT, y: height - 2 }, dateOf(first)),
    shape("text", { x: width, y: height - 2, "text-anchor": "end" }, dateOf(first + (count - 1) * DAY_MS)),
  );
  return element("figure", {}, element("figcaption", { className: "titled" }, element("span", {}, title), element("b", {}, headline)), svg);
}

function amounts({ key, words, step, ...rest }, days) {
  const values = days.map((day) => day[key]);
  const bars = days.map((day) => ({ day, from: day[key], to: 0, words: words(day[key]) }));
  const ends = [Math.max(1, Math.ceil(Math.max(...values) / step)) * step, 0];
  return { ...rest, headline: `${words(mean(values))} on average`, bars, ends, height: 72 };
}

// From falling asleep to waking, in hours after the evening's noon: regular sleep makes an even band.
function timing({ days, regularity, midpoint_sd_min: spread }) {
  const bars = days.filter((day) => day.sleep_onset).map((day) => {
    const [from, to] = [day.sleep_onset, day.sleep_end].map((moment) => (Date.parse(moment) - noonOf(day)) / HOUR_MS);
    return { day, from, to, words: duration(60 * (to - from)) };
  });
  if (!bars.length) return [];
  const ends = [Math.floor(Math.min(...bars.map((bar) => bar.from))), Math.ceil(Math.max(...bars.map((bar) => bar.to)))];
  const parts = [regularity !== null && `index ${Math.round(regularity)}`, spread !== null && `±${Math.round(spread)} min`];
  const headline = parts.filter(Boolean).join(", ") || "needs more nights";
  return [{ title: "Regularity", headline, stage: "N1", bars, ends, tick: (after) => hour(noonOf(days[0]) + after * HOUR_MS), height: 104 }];
}

export function drawTrends(container, trends, count) {
  const first = noonOf(trends.days.at(-1)) - (count - 1) * DAY_MS, width = container.getBoundingClientRect().width;
  if (width <= LEFT) return;
  const charts = [...FIGURES.map((figure) => amounts(figure, trends.days)), ...timing(trends)];
  container.replaceChildren(...charts.map((drawn) => chart(drawn, { first, count, width })));
}
