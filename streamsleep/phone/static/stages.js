// The stages and the statistics, in words.

import { duration } from "./time.js";

export const EPOCH_S = 30;
export const SCORED = ["W", "N1", "N2", "N3", "REM"];
export const STAGE_OF = { W: "W", R: "REM", 1: "N1", 2: "N2", 3: "N3", U: "UNS" };
export const LETTER_OF = Object.fromEntries(Object.entries(STAGE_OF).map(([letter, stage]) => [stage, letter]));
export const NAMES = { W: "Awake", N1: "Drowsy", N2: "Light sleep", N3: "Deep sleep", REM: "REM sleep", UNS: "Not scored" };

export const percent = (share) => `${Math.round(100 * share)}%`;

export const figuresOf = (summary) => [
  ["Asleep", duration(summary?.total_sleep_min)],
  ["In bed", duration(summary?.time_in_bed_min)],
  ["Efficiency", summary ? percent(summary.efficiency_percent / 100) : "–"],
  ["To sleep", duration(summary?.sleep_latency_min)],
  ["To REM", duration(summary?.rem_latency_min)],
  ["Woke", summary ? `${summary.awakenings}×, ${duration(summary.wake_after_onset_min)}` : "–"],
];
