// An answer's rows as a list with bars. A row adds itself to the filter, or its opposite.

import { el } from "./dom.js";
import * as format from "./format.js";
import { nameOf } from "./names.js";
import { addFilter } from "./state.js";

/** `describe` gives the text of a row's bounds. */
export function ranking({ rows, measure }, describe = format.doubt) {
  const items = rows.map((row) => {
    const pick = el(
      "button",
      {
        class: "pick",
        title: format.inFull(row),
        disabled: !row.filter,
        "data-key": row.filter,
        onclick: () => addFilter(row.filter),
      },
      el("span", { class: "label" }, label(row.group)),
      el("span", { class: "amount" }, format.amount(row.estimate, measure)),
      el("span", { class: "doubt" }, describe(row, measure)),
    );
    pick.style.setProperty("--share", `${(100 * row.estimate) / (rows[0].estimate || 1)}%`);
    const drop = el(
      "button",
      {
        class: "drop icon",
        title: "Leave this out",
        "aria-label": `Leave out ${row.filter}`,
        disabled: !row.filter,
        onclick: () => addFilter(`not (${row.filter})`),
      },
      "−",
    );
    return el("li", {}, pick, drop);
  });
  return el("ol", { class: "ranking" }, items);
}

function label(group) {
  const parts = Object.entries(group).map(([field, value], index) => {
    const name = nameOf(field, value);
    return [index > 0 && " · ", el("bdi", {}, String(value)), name && el("small", {}, name)];
  });
  return parts.length ? parts : "total";
}
