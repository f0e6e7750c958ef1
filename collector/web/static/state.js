// What the page shows. The URL is its only home, so links, reloads and the back button all work.

const LATEST = 253402128000; // the collector takes no later time

let changed = () => {};

function time(text) {
  const value = text ? Number(text) : NaN;
  return value >= 0 && value <= LATEST ? value : null;
}

export function read() {
  const params = new URLSearchParams(location.search);
  const [since, until] = [time(params.get("since")), time(params.get("until"))];
  return {
    preset: params.get("range"),
    range: since !== null && until !== null && since < until ? { since, until } : null,
    filters: params.getAll("filter").filter((filter) => filter.trim()),
    measure: params.get("measure") === "packets" ? "packets" : "bytes",
    query: params.get("q"),
  };
}

export function change(changes) {
  const state = { ...read(), ...changes };
  const params = new URLSearchParams();
  if (state.range) {
    params.set("since", Math.max(0, Math.floor(state.range.since)));
    params.set("until", Math.ceil(state.range.until));
  } else if (state.preset) {
    params.set("range", state.preset);
  }
  for (const filter of new Set(state.filters)) params.append("filter", filter);
  if (state.measure !== "bytes") params.set("measure", state.measure);
  if (state.query) params.set("q", state.query);
  const search = String(params) && `?${params}`;
  if (search !== location.search) history.pushState(null, "", search || location.pathname);
  changed();
}

export const addFilter = (filter) => change({ filters: [...read().filters, filter] });

export function onChange(listener) {
  let search = location.search;
  changed = () => {
    search = location.search;
    listener();
  };
  // A jump to an anchor is a popstate too.
  addEventListener("popstate", () => search !== location.search && changed());
}
