// The chart's behaviour: pointing at a point, and selecting points to zoom to, by mouse, finger
// or keyboard.

import { $, el, fill } from "./dom.js";
import * as format from "./format.js";
import { peakOf, perSecond, plot } from "./plot.js";
import { change } from "./state.js";

// Less than this many pixels is a click or a tap.
const LEAST_DRAG = 8;
// Beside a much larger total, the filtered line would be flat.
const LEAST_SHARE = 0.15;

const chart = $("#chart");
const [canvas, selection, tooltip] = chart.children;

let shown = null;
let alerts = [];
let frame = null;
let cursor = null; // the index of the point that is pointed at
let anchor = null; // the index at which a selection began
let pressedAt = null;

export const isSelecting = () => anchor !== null;

export function showSeries(points, range, measure) {
  shown = { points, whole: [], range, measure };
  select(null, null);
  draw();
}

/** Put the unfiltered traffic behind the line. */
export function showWhole(whole) {
  if (peakOf(shown.points, "estimate") < LEAST_SHARE * peakOf(whole, "estimate")) return;
  shown.whole = whole;
  draw();
}

export function markAlerts(list) {
  alerts = list;
  draw();
}

function draw() {
  if (!shown || !canvas.clientWidth) return;
  const drawn = plot(shown, alerts, canvas.clientWidth, canvas.clientHeight);
  frame = drawn.frame;
  fill(canvas, drawn.picture);
  $(".key.whole").hidden = !shown.whole.length;
  $(".key.band").hidden = shown.points.every((point) => point.low === point.high);
  for (const kind of ["gap", "partial", "alert"])
    $(`.key.${kind}`).hidden = !canvas.querySelector(`.${kind}`);
  $(".key.estimate").textContent = $(".key.band").hidden ? "Exact" : "Estimate";
}

function selected() {
  const ends = [shown.points[cursor], shown.points[anchor ?? cursor]];
  return {
    since: Math.min(...ends.map((p) => p.start)),
    until: Math.max(...ends.map((p) => p.end)),
  };
}

function select(newCursor, newAnchor) {
  [cursor, anchor] = [newCursor, newAnchor];
  selection.hidden = tooltip.hidden = cursor === null;
  if (cursor === null) return;
  const { since, until } = selected();
  const [left, right] = [frame.x(since), frame.x(until)];
  const box = { left, width: right - left, top: frame.top, height: frame.height };
  for (const [side, pixels] of Object.entries(box)) selection.style[side] = `${pixels}px`;
  fill(
    tooltip,
    el("p", { class: "muted" }, format.span(since, until)),
    anchor === null || anchor === cursor
      ? describe(shown.points[cursor])
      : `Zoom to ${format.duration(until - since)}`,
  );
  const fitsRight = right + 10 + tooltip.offsetWidth <= chart.clientWidth;
  tooltip.style.left = `${fitsRight ? right + 10 : Math.max(0, left - 10 - tooltip.offsetWidth)}px`;
}

function describe(point) {
  if (point.estimate === null) return el("strong", {}, "No data");
  const rates = {
    low: perSecond(point, "low"),
    high: perSecond(point, "high"),
    exact: point.exact,
  };
  return [
    el("strong", {}, format.rate(perSecond(point, "estimate"), shown.measure)),
    el("p", {}, format.bounds(rates, shown.measure, format.rate)),
    point.coverage < 1 &&
      el(
        "p",
        { class: "warn" },
        `${Math.ceil((1 - point.coverage) * 100)}% of the data is missing`,
      ),
  ];
}

function zoom() {
  const range = selected();
  select(null, null);
  change({ range });
}

function indexAt(event) {
  const time = frame.time(event.clientX - chart.getBoundingClientRect().left);
  const index = shown.points.findIndex((point) => time < point.end);
  return index < 0 ? shown.points.length - 1 : index;
}

chart.addEventListener("pointerdown", (event) => {
  if (!frame || event.button !== 0 || !event.isPrimary) return;
  chart.setPointerCapture(event.pointerId);
  pressedAt = event.clientX;
  select(indexAt(event), indexAt(event));
});

chart.addEventListener("pointermove", (event) => {
  if (frame && event.isPrimary) select(indexAt(event), pressedAt === null ? null : anchor);
});

// A tap only shows the point, since a finger cannot hover. A click zooms to it.
chart.addEventListener("pointerup", (event) => {
  if (pressedAt === null || !event.isPrimary) return;
  const dragged = Math.abs(event.clientX - pressedAt) >= LEAST_DRAG;
  pressedAt = null;
  if (cursor !== null && (dragged || event.pointerType === "mouse")) zoom();
  else select(cursor, null);
});

function cancel() {
  pressedAt = null;
  select(null, null);
}

chart.addEventListener("pointercancel", cancel);
chart.addEventListener("blur", cancel);
chart.addEventListener("pointerleave", (event) => event.pointerType === "mouse" && cancel());

chart.addEventListener("keydown", (event) => {
  if (!frame || event.altKey || event.ctrlKey || event.metaKey) return;
  const last = shown.points.length - 1;
  const target = {
    ArrowLeft: (cursor ?? last + 1) - 1,
    ArrowRight: (cursor ?? -1) + 1,
    Home: 0,
    End: last,
  }[event.key];
  if (target !== undefined) {
    const next = Math.max(0, Math.min(last, target));
    select(next, event.shiftKey ? (anchor ?? cursor ?? next) : null);
  } else if (event.key === "Enter" && cursor !== null) zoom();
  else if (event.key === "Escape") cancel();
  else return;
  event.preventDefault();
});

new ResizeObserver(draw).observe(canvas);
