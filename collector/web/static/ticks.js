// Round places for an axis's marks.

import { clock, date, day } from "./format.js";

const HOUR = 3600;
const DAY = 24 * HOUR;
const MONTH = 30 * DAY;
const INTERVALS = [
  1,
  2,
  5,
  15,
  30,
  60,
  120,
  300,
  600,
  900,
  1800,
  HOUR,
  2 * HOUR,
  3 * HOUR,
  6 * HOUR,
  12 * HOUR,
  DAY,
  2 * DAY,
  7 * DAY,
  14 * DAY,
  MONTH,
  3 * MONTH,
  6 * MONTH,
];

/** From 0 to the first round number that `peak` does not pass. */
export function valueTicks(peak) {
  const magnitude = 10 ** Math.floor(Math.log10(peak / 5));
  const gap = [1, 2, 2.5, 5, 10].map((each) => each * magnitude).find((each) => each * 5 >= peak);
  return Array.from({ length: Math.ceil(peak / gap) + 1 }, (_, index) => index * gap);
}

/** At most `room` of `{time, label}`, round in the browser's zone. */
export function timeTicks(since, until, room) {
  const least = (until - since) / room;
  const interval =
    INTERVALS.find((each) => each >= least) ?? Math.ceil(least / (12 * MONTH)) * 12 * MONTH;
  const ticks = [];
  for (let index = 0, time = -Infinity; time <= until; index++) {
    time = nth(since, interval, index);
    if (time >= since && time <= until) ticks.push({ time, label: label(time, interval) });
  }
  return ticks;
}

/** Days and months go by the calendar, since they differ in length. */
function nth(since, interval, index) {
  const at = date(since);
  const [year, month, today] = [at.getFullYear(), at.getMonth(), at.getDate()];
  if (interval >= MONTH) return new Date(year, (index * interval) / MONTH) / 1000;
  if (interval >= DAY) return new Date(year, month, today + (index * interval) / DAY) / 1000;
  if (interval > HOUR) return new Date(year, month, today, (index * interval) / HOUR) / 1000;
  return since - at.getMinutes() * 60 - (since % 60) + index * interval;
}

function label(time, interval) {
  if (interval >= MONTH)
    return date(time).toLocaleDateString("en-GB", { month: "short", year: "numeric" });
  const isMidnight = clock(time, true) === "00:00:00";
  return interval >= DAY || isMidnight ? day(time) : clock(time, interval < 60);
}
