// Builds elements. Strings only ever become text nodes, so nothing from an agent or a query can
// become markup.

export const $ = (selector) => document.querySelector(selector);

export function el(tag, attributes, ...children) {
  return build(document.createElement(tag), attributes, children);
}

export function svg(tag, attributes, ...children) {
  return build(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
}

function build(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") node.addEventListener(name.slice(2), value);
    else if (value != null && value !== false) node.setAttribute(name, value === true ? "" : value);
  }
  node.append(...present(children));
  return node;
}

const present = (children) => children.flat(Infinity).filter((child) => child || child === 0);

/** Replace a node's content, keeping the focus (by `data-key`) and an open `details` as they were. */
export function fill(node, ...children) {
  const key = node.contains(document.activeElement) && document.activeElement.dataset.key;
  const wasOpen = node.querySelector("details")?.open;
  node.replaceChildren(...present(children));
  node.removeAttribute("aria-busy");
  if (wasOpen) node.querySelector("details")?.setAttribute("open", "");
  if (key) node.querySelector(`[data-key="${CSS.escape(key)}"]`)?.focus({ preventScroll: true });
}

export const message = (text, tone = "muted") => el("p", { class: `message ${tone}` }, text);

export const link = (text, onclick, key = text) =>
  el("button", { class: "link", type: "button", "data-key": key, onclick }, text);

/** A folded list of lines. */
export const folded = (summary, lines, tone) =>
  el(
    "details",
    {},
    el("summary", { class: tone, "data-key": "summary" }, summary),
    el(
      "ul",
      {},
      lines.map((line) => el("li", {}, line)),
    ),
  );

/** An answer's warnings. Several are folded, with the first one showing. */
export function caveats(warnings, tone = "warn") {
  if (warnings.length > 1)
    return folded(`${warnings.length} warnings: ${warnings[0]}`, warnings, tone);
  return warnings.map((warning) => el("p", { class: `caveat ${tone}` }, warning));
}

export const table = (headings, rows) =>
  el(
    "table",
    {},
    el(
      "thead",
      {},
      el(
        "tr",
        {},
        headings.map((text) => el("th", { scope: "col" }, text)),
      ),
    ),
    el("tbody", {}, rows),
  );

/** Let `button` show and hide `panel`. Returns a function that sets it. */
export function disclosure(button, panel) {
  const set = (open) => {
    panel.hidden = !open;
    button.setAttribute("aria-expanded", open);
  };
  button.addEventListener("click", () => set(panel.hidden));
  return set;
}
