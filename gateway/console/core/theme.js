// Light or dark: the system's choice, until the user makes one.
import { Cell, remember, remembered } from "./ui.js";

const system = matchMedia("(prefers-color-scheme: dark)");
export const theme = new Cell(null);

function apply() {
  const name = remembered("theme", system.matches ? "dark" : "light");
  document.documentElement.dataset.theme = name;
  theme.set(name);
}

export function toggleTheme() {
  remember("theme", theme.value === "dark" ? "light" : "dark");
  apply();
}

/** A colour of the style sheet, for a canvas. */
export const colour = (name) => getComputedStyle(document.documentElement).getPropertyValue(`--${name}`).trim();

system.addEventListener("change", apply);
apply();
