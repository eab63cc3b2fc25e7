// A small chart for each figure, with a bar for each day. A day without a night stays empty.

import { element, shape } from "../dom.js";
import { clock, duration, hour } from "../time.js";

const DAY_MS = 86400e3, HOUR_MS = 3600e3, LEFT = 42, TOP = 6, AXIS = 16;

const wholePercent = (value) => `${Math.round(value)}%`;
const hours = (minutes) => (minutes % 60 ? `${minutes}′` : `${minutes / 60} h`);
const noonOf = (day) => new Date(`${day.date}T12:00`).getTime();
const dateOf = (moment) => new Date(moment).toLocaleDateString([], { day: "numeric", month: "short" });

// The scorer gives a night its date, so that the list, the report and the files agree wherever the phone is.
export const dateInWords = (date) => new Date(noonOf({ date })).toLocaleDateString([], { weekday: "short", day: "numeric", month: "short", year: "numeric" });

const FIGURES = [
  { title: "Sleep time", key: "total_sleep_min", stage: "N2", words: duration, tick: hours, step: 120 },
  { title: "Efficiency", key: "efficiency_percent", stage: "W", words: wholePercent, tick: wholePercent, step: 100 },
  { title: "Deep sleep", key: "deep_min", stage: "N3", words: duration, tick: hours, step: 60 },
  { title: "REM sleep", key: "rem_min", stage: "REM", words: duration, tick: hours, step: 60 },
];

let chosenDate = null;

// `bars` are { day, from, to, words } on an axis that runs from `ends[0]` at the top to `ends[1]` at the bottom.
function chart({ title, headline, stage, bars, ends, tick, height }, { first, count, width, choose }) {
  const slot = (width - LEFT) / count, bottom = height - AXIS;
  const x = (day) => LEFT + (Math.round((noonOf(day) - first) / DAY_MS) + 0.5) * slot;
  const y = (value) => TOP + ((value - ends[0]) / (ends[1] - ends[0])) * (bottom - TOP);
  const wordsOf = ({ day, words }) => `${dateOf(noonOf(day))}: ${words}`;
  headline = bars.filter(({ day }) => day.date === chosenDate).map(wordsOf)[0] ?? headline;
  const svg = shape(
    "svg",
    { width, height, role: "img", "aria-label": `${title}: ${headline}`, "data-stage": stage },
    ...ends.flatMap((end) => [
      shape("line", { class: "grid", x1: LEFT, x2: width, y1: y(end), y2: y(end) }),
      shape("text", { x: 0, y: y(end) + 4 }, tick(end)),
    ]),
    ...bars.map(({ day, from, to, words }) => {
      const box = { x: x(day) - 0.35 * slot, y: y(from), width: 0.7 * slot, height: Math.max(1, y(to) - y(from)), rx: Math.min(2, slot / 4) };
      const classes = [day.nap_only && "nap", day.date === chosenDate && "chosen"].filter(Boolean).join(" ");
      return shape("rect", { ...box, class: classes }, shape("title", {}, wordsOf({ day, words })));
    }),
    shape("text", { x: LEFT, y: height - 2 }, dateOf(first)),
    shape("text", { x: width, y: height - 2, "text-anchor": "end" }, dateOf(first + (count - 1) * DAY_MS)),
  );
  // The nearest bar, since a finger is wider than one.
  svg.onclick = (event) => {
    const distance = ({ day }) => Math.abs(svg.getBoundingClientRect().left + x(day) - event.clientX);
    const { date } = bars.reduce((best, bar) => (distance(bar) < distance(best) ? bar : best)).day;
    choose(date === chosenDate ? null : date);
  };
  return element("figure", {}, element("figcaption", { className: "titled" }, element("span", {}, title), element("b", {}, headline)), svg);
}

function amounts({ key, words, step, ...rest }, { days, averages }) {
  const bars = days.map((day) => ({ day, from: day[key], to: 0, words: words(day[key]) }));
  const ends = [Math.max(1, Math.ceil(Math.max(...days.map((day) => day[key])) / step)) * step, 0];
  return { ...rest, headline: averages[key] === null ? "only naps" : `${words(averages[key])} on average`, bars, ends, height: 72 };
}

// From falling asleep to waking, in hours after the evening's noon: regular sleep makes an even band.
// These are times on the scorer's clock, so their zone is left off: a night in which the clocks change is no longer.
function timing({ days, regularity, midpoint_sd_min: spread }) {
  const bars = days.map((day) => {
    const moments = [day.sleep_onset, day.sleep_end].map((moment) => moment.slice(0, 19));
    const [from, to] = moments.map((moment) => (Date.parse(`${moment}Z`) - Date.parse(`${day.date}T12:00Z`)) / HOUR_MS);
    return { day, from, to, words: moments.map(clock).join(" – ") };
  });
  const ends = [Math.floor(Math.min(...bars.map((bar) => bar.from))), Math.ceil(Math.max(...bars.map((bar) => bar.to)))];
  const parts = [regularity !== null && `index ${Math.round(regularity)}`, spread !== null && `±${Math.round(spread)} min`];
  const headline = parts.filter(Boolean).join(", ") || "needs more nights";
  return { title: "Regularity", headline, stage: "N1", bars, ends, tick: (after) => hour(new Date(2001, 0, 1, 12 + after)), height: 104 };
}

function notesOn({ days, notes }) {
  return [
    "Each bar under Regularity runs from falling asleep to waking. The index is 100 if you sleep at the same times every day, and ± is how much the middle of your sleep varies.",
    ...(days.some((day) => day.nap_only) ? ["A hollow bar is a day with less than three hours in bed. The averages leave it out."] : []),
    ...notes,
  ];
}

export function drawTrends(container, trends, count) {
  const first = noonOf(trends.days.at(-1)) - (count - 1) * DAY_MS, width = container.getBoundingClientRect().width;
  if (width <= LEFT) return;
  const dates = trends.days.map((day) => day.date), note = (words) => element("p", { className: "note" }, words);
  if (!dates.includes(chosenDate)) chosenDate = null;
  const choose = (date) => {
    chosenDate = date;
    drawTrends(container, trends, count);
  };
  container.tabIndex = 0;
  container.onkeydown = ({ key }) => {
    const step = { ArrowLeft: -1, ArrowRight: 1 }[key];
    if (step) choose(dates[(chosenDate ? dates.indexOf(chosenDate) : dates.length) + step] ?? null);
  };
  const charts = [...FIGURES.map((figure) => amounts(figure, trends)), timing(trends)];
  container.replaceChildren(
    note("Each bar is a day. Tap one for its figures."),
    ...charts.map((drawn) => chart(drawn, { first, count, width, choose })),
    ...notesOn(trends).map(note),
  );
}
