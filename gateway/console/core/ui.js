// Preact with htm, and values that components can follow.
import htm from "../vendor/htm.js";
import { useEffect, useLayoutEffect, useReducer, useState } from "../vendor/preact-hooks.js";
import { h } from "../vendor/preact.js";

export * from "../vendor/preact-hooks.js";
export { createContext, render } from "../vendor/preact.js";
export const html = htm.bind(h);

export class Cell {
  #listeners = new Set();

  constructor(value) {
    this.value = value;
  }

  set(value) {
    if (value === this.value) return;
    this.value = value;
    for (const listener of [...this.#listeners]) listener(value);
  }

  /** Returns the function that stops listening. */
  listen(listener) {
    this.#listeners.add(listener);
    return () => this.#listeners.delete(listener);
  }
}

const useRedraw = () => useReducer((count) => count + 1, 0)[1];

export function useCell(cell) {
  const redraw = useRedraw();
  useLayoutEffect(() => cell.listen(redraw), [cell]);
  return cell.value;
}

/** Renders again at this interval, for clocks. */
export function useTicking(everyMs = 250) {
  const redraw = useRedraw();
  useEffect(() => {
    const timer = setInterval(redraw, everyMs);
    return () => clearInterval(timer);
  }, [everyMs]);
}

export function remembered(key, otherwise) {
  try {
    return JSON.parse(localStorage.getItem(`bodybus.${key}`)) ?? otherwise;
  } catch {
    return otherwise;
  }
}

export const remember = (key, value) => localStorage.setItem(`bodybus.${key}`, JSON.stringify(value));

/** State that this browser keeps. */
export function usePreference(key, otherwise) {
  const [value, setValue] = useState(() => remembered(key, otherwise));
  const change = (next) => {
    setValue(next);
    remember(key, next);
  };
  return [value, change];
}
