// Short notices of what has just happened.
import { Cell, html, useCell } from "../core/ui.js";
import { Icon } from "./icon.js";

const SHOWN = 3;
const toasts = new Cell([]);
let count = 0;

export function toast(text, tone = "good") {
  const id = ++count;
  toasts.set([...toasts.value.filter((each) => each.text !== text), { id, text, tone }].slice(-SHOWN));
  setTimeout(() => toasts.set(toasts.value.filter((each) => each.id !== id)), tone === "good" ? 3500 : 9000);
}

export const Toasts = () => html`
  <div class="toasts" role="status">
    ${useCell(toasts).map(
      ({ id, text, tone }) =>
        html`<p key=${id} class="toast ${tone}"><${Icon} name=${tone === "good" ? "check" : "warning"} />${text}</p>`,
    )}
  </div>
`;
