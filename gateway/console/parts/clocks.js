// Times that run on between two answers of the API, and stand still while it is out of reach.
import { clock } from "../core/format.js";
import { connected } from "../core/live.js";
import { html, useTicking } from "../core/ui.js";

export const secondsSince = (atMs) => (connected.value ? (performance.now() - atMs) / 1000 : 0);

export function Countdown({ seconds, atMs, paused }) {
  useTicking();
  return html`<span class="clock">${clock(Math.ceil(seconds - (paused ? 0 : secondsSince(atMs))))}</span>`;
}

export function Elapsed({ seconds, atMs }) {
  useTicking();
  return html`<span class="clock">${clock(seconds + secondsSince(atMs))}</span>`;
}
