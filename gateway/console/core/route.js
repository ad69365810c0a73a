// The view is named by the address's fragment, so it can be bookmarked and survives a reload.
import { Cell } from "./ui.js";

const parts = () =>
  location.hash
    .split("/")
    .slice(1)
    .filter((part) => /^[\w-]+$/.test(part));

export const route = new Cell(parts());
export const go = (path) => (location.hash = path);

addEventListener("hashchange", () => route.set(parts()));
