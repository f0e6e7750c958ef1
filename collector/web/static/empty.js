// What stands in place of the chart when there is nothing to draw: the reason, and a way on.

import { el } from "./dom.js";
import * as format from "./format.js";
import { newest } from "./range.js";
import { change } from "./state.js";

const action = (text, changes) => el("button", { onclick: () => change(changes) }, text);

export function failure(error, filters) {
  const blamesFilter = error.status === 400 && filters.length > 0;
  return [
    el(
      "h3",
      { class: "bad" },
      blamesFilter ? "This filter cannot be used" : "The collector could not answer",
    ),
    el("p", {}, error.reason),
    blamesFilter ? action("Clear the filters", { filters: [] }) : action("Try again", {}),
  ];
}

export function emptiness(range, filters, fleet) {
  const latest = newest(fleet);
  return [
    el(
      "h3",
      {},
      filters.length ? "No data for this filter in this range" : "No data in this range",
    ),
    el("p", { class: "muted" }, `The collector holds ${format.span(fleet.start, fleet.end)}.`),
    (latest.since < range.since || latest.until > range.until) &&
      action("Show the newest data", { range: null, preset: null }),
    filters.length > 0 && action("Clear the filters", { filters: [] }),
  ];
}

export function noMatch({ rows: [{ high }], measure }) {
  const limit = format.amount(high, measure, Math.ceil);
  const unit = measure === "packets" ? " packets" : "";
  return [
    el("h3", {}, "No traffic matches this filter"),
    el(
      "p",
      { class: "muted" },
      high
        ? `Part of the data is sampled, so up to ${limit}${unit} could have been missed.`
        : "That is exact, for the time that has data.",
    ),
    action("Clear the filters", { filters: [] }),
  ];
}
