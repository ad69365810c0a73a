// The small pieces that every view is made of.
import { Problem } from "../core/api.js";
import { sentence } from "../core/format.js";
import { useRefusal } from "../core/session.js";
import { html, useState } from "../core/ui.js";
import { Icon } from "./icon.js";
import { toast } from "./toasts.js";

const TONE_ICONS = { good: "check", warn: "warning", bad: "warning", armed: "bolt", live: "record" };

/** `onClick` may be async: the button is busy meanwhile, and a Problem is shown. `needs` is as in useRefusal. */
export function Button({ onClick, needs, kind = "", icon, label, disabled, title, children, ...rest }) {
  const [busy, setBusy] = useState(false);
  const refusal = useRefusal(needs);
  const click = async (event) => {
    if (busy || !onClick) return;
    setBusy(true);
    try {
      await onClick(event);
    } catch (problem) {
      if (!(problem instanceof Problem)) throw problem;
      toast(problem.message, "bad");
    } finally {
      setBusy(false);
    }
  };
  return html`
    <button type="button" class="button ${kind} ${children ? "" : "bare"}" disabled=${disabled || !!refusal}
      title=${refusal ?? title ?? label} aria-label=${label} aria-busy=${busy} onClick=${click} ...${rest}>
      ${icon && html`<${Icon} name=${icon} />`}${children}
    </button>
  `;
}

/** A tone always comes with a shape and words, never as a colour alone. */
export const Badge = ({ tone = "plain", icon = TONE_ICONS[tone], title, children }) =>
  html`<span class="badge ${tone}" title=${title}>${icon && html`<${Icon} name=${icon} />`}${children}</span>`;

export const Notice = ({ tone = "bad", children }) => html`
  <div class="notice ${tone}" role=${tone === "bad" ? "alert" : null}>
    <${Icon} name=${TONE_ICONS[tone] ?? "info"} /><div>${children}</div>
  </div>
`;

export const Card = ({ title, actions, kind = "", children }) => html`
  <section class="card ${kind}" aria-label=${title}>
    ${title && html`<header><h2>${title}</h2><div class="actions">${actions}</div></header>`}${children}
  </section>
`;

export const PageHead = ({ title, back, detail, children }) => html`
  <div class="page-head">
    ${back && html`<a class="button bare quiet" href=${back} aria-label="Back"><${Icon} name="back" /></a>`}
    <h1>${title}</h1>
    ${detail && html`<div class="detail stale">${detail}</div>`}
    <div class="actions">${children}</div>
  </div>
`;

export const Empty = ({ title, icon = "wave", action, children }) => html`
  <div class="empty"><${Icon} name=${icon} /><h3>${title}</h3><p>${children}</p>${action}</div>
`;

export const Waiting = ({ problem, children = "Loading…" }) =>
  problem ? html`<${Notice}>${sentence(problem.message)}<//>` : html`<p class="waiting">${children}</p>`;

/** A heading that begins with "#" is for numbers. */
export const Table = ({ headings, kind = "", children }) => html`
  <div class="scroller ${kind}" tabindex=${kind.includes("tall") ? 0 : null}>
    <table>
      <thead><tr>
        ${headings.map((text) => html`<th scope="col" class=${text[0] === "#" ? "number" : ""}>${text.replace(/^#/, "")}</th>`)}
      </tr></thead>
      <tbody>${children}</tbody>
    </table>
  </div>
`;

export const Figures = ({ items }) => html`
  <dl class="figures stale">
    ${items.filter(Boolean).map(([name, value]) => html`<div><dt>${name}</dt><dd>${value}</dd></div>`)}
  </dl>
`;
