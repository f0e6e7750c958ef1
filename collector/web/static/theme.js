// Light or dark: as the system has it, until the button says otherwise.

import { $ } from "./dom.js";

const KEY = "sketchtap-theme";
const { dataset } = document.documentElement;
const system = () => (matchMedia("(prefers-color-scheme: dark)").matches ? "dark" : "light");

// Where the browser forbids storage, a choice lasts as long as the page.
try {
  dataset.theme = localStorage.getItem(KEY) ?? "";
} catch {}

$("#theme").addEventListener("click", () => {
  const chosen = (dataset.theme || system()) === "dark" ? "light" : "dark";
  dataset.theme = chosen === system() ? "" : chosen;
  try {
    localStorage.setItem(KEY, dataset.theme);
  } catch {}
});
