// The controls for time and measure, and the pointer to captures that lie outside the range.

import { $, disclosure, el, fill, link } from "./dom.js";
import * as format from "./format.js";
import { PRESETS, extent, lastDayOf, moved, overlaps, present } from "./range.js";
import { change } from "./state.js";

const MOST_CAPTURES = 4;

const custom = $("#custom");
const showCustom = disclosure($("#range"), custom);
let current = null;

export function showTimebar(state, range, fleet) {
  current = { range, fleet };
  const presets = [...PRESETS.keys()].map((preset) => {
    const pressed = String(!state.range && state.preset === preset);
    const onclick = () => change({ preset, range: null });
    return el("button", { "aria-pressed": pressed, "data-key": preset, onclick }, preset);
  });
  fill($("#presets"), presets);
  for (const button of $("#measures").children)
    button.setAttribute("aria-pressed", button.value === state.measure);
  $("#range").textContent = `${format.span(range.since, range.until)} ${format.zone(range.until)}`;
  $("#moves [value=later]").disabled = range.until >= Math.max(present(fleet), fleet.end);
  showCapturesElsewhere(state, range, fleet);
}

function showCapturesElsewhere(state, range, fleet) {
  const captures = fleet.agents
    .filter((agent) => agent.state === "replay" && !overlaps(extent(agent), range))
    .sort((a, b) => b.last_seen - a.last_seen)
    .slice(0, MOST_CAPTURES);
  $("#elsewhere").hidden = !captures.length || state.range !== null;
  const links = captures.map((agent) => {
    const there = lastDayOf(agent);
    return link(`${agent.name} (${format.day(there.since)})`, () => change({ range: there }));
  });
  fill($("#elsewhere"), "Captures from other times:", links);
}

for (const button of $("#measures").children) {
  button.addEventListener("click", () => change({ measure: button.value }));
}
for (const button of $("#moves").children) {
  button.addEventListener("click", () =>
    change({ range: moved(current.range, button.value, current.fleet) }),
  );
}

$("#range").addEventListener("click", () => {
  for (const end of ["since", "until"])
    custom.elements[end].value = format.localIso(current.range[end]);
});
custom.addEventListener("input", () => {
  const { since, until } = custom.elements;
  until.setCustomValidity(
    new Date(since.value) >= new Date(until.value) ? "The end must come after the start." : "",
  );
});
custom.addEventListener("submit", (event) => {
  event.preventDefault();
  const [since, until] = ["since", "until"].map(
    (end) => new Date(custom.elements[end].value) / 1000,
  );
  showCustom(false);
  $("#range").focus();
  change({ range: { since, until } });
});
