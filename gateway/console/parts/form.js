// Forms. An error from the API is shown beside the field that it names, and the rest under the form.
import { invalid, Problem } from "../core/api.js";
import { keyWords, sentence } from "../core/format.js";
import { useRefusal } from "../core/session.js";
import { createContext, html, useContext, useId, useLayoutEffect, useRef, useState } from "../core/ui.js";
import { Button, Notice } from "./basics.js";

const Errors = createContext({});

/** Gives each error to the field of its name, or else to the nearest one above it. */
function place(problem, form) {
  const present = new Set([...form.elements].map((each) => each.name));
  const byField = {};
  const loose = problem.errors.length ? [] : [problem.message];
  if (!problem.errors.length && present.has("name") && /name .* is taken|called .* is running/.test(problem.message)) {
    return { byField: { name: problem.message }, loose: [] };
  }
  for (const { field, limit } of problem.errors) {
    let name = field;
    while (name && !present.has(name)) name = name.split(".").slice(0, -1).join(".");
    if (name) byField[name] ??= limit;
    else loose.push(field ? `${keyWords(field.split(".").at(-1))[0]}: ${limit}` : limit);
  }
  return { byField, loose };
}

/** `warnings` are errors by field that are known before it is sent. */
export function Form({ onSubmit, submit, submitKind = "primary", icon, needs = "operator", ready = true, ...rest }) {
  const { kind = "", buttons, warnings, children } = rest;
  const form = useRef(null);
  const [errors, setErrors] = useState(null);
  const [busy, setBusy] = useState(false);
  const refusal = useRefusal(needs);

  useLayoutEffect(() => {
    const field = form.current.elements.namedItem(Object.keys(errors?.byField ?? {})[0] ?? "");
    if (field?.closest("details")) field.closest("details").open = true;
    field?.focus();
  }, [errors]);

  const send = async (event) => {
    event.preventDefault();
    if (busy || !ready) return;
    setBusy(true);
    setErrors(null);
    try {
      const unreadable = [...form.current.elements].find((each) => each.validity?.customError);
      if (unreadable) throw invalid(unreadable.name, unreadable.validationMessage);
      await onSubmit();
    } catch (problem) {
      if (!(problem instanceof Problem)) throw problem;
      if (form.current) setErrors(place(problem, form.current));
    } finally {
      setBusy(false);
    }
  };

  return html`
    <form ref=${form} class="form ${kind}" novalidate onSubmit=${send} onInput=${() => setErrors(null)}>
      <${Errors.Provider} value=${{ ...warnings, ...errors?.byField }}>
        <fieldset class="form-body" disabled=${!!refusal}>${children}</fieldset>
      <//>
      <div class="form-buttons">
        ${errors?.loose.map((text) => html`<${Notice}>${sentence(text)}<//>`)}
        <${Button} type="submit" kind=${submitKind} icon=${icon} needs=${needs} disabled=${!ready} aria-busy=${busy}>${submit}<//>
        ${buttons}
      </div>
    </form>
  `;
}

/** Options are values, or [value, text] pairs. Values keep their type. */
function Select({ options, value, onChange, blank, ...rest }) {
  const pairs = options.map((each) => (Array.isArray(each) ? each : [each, String(each)]));
  if (blank !== undefined) pairs.unshift([null, blank]);
  if (!pairs.some(([each]) => each === (value ?? null))) pairs.unshift([value ?? null, String(value ?? "Choose…")]);
  const chosen = pairs.findIndex(([each]) => each === (value ?? null));
  return html`
    <select value=${String(chosen)} onChange=${(event) => onChange(pairs[event.target.value][0])} ...${rest}>
      ${pairs.map(([, text], at) => html`<option value=${String(at)}>${text}</option>`)}
    </select>
  `;
}

const toNumber = (text) => (text.trim() && Number.isFinite(Number(text)) ? Number(text) : undefined);
const toJson = (text) => {
  try {
    return JSON.parse(text);
  } catch {
    return undefined;
  }
};
const CODECS = {
  text: { read: (text) => text, write: String },
  password: { read: (text) => text, write: String },
  number: { read: toNumber, write: String, expects: "must be a number, such as 2.5" },
  json: { read: toJson, write: JSON.stringify, expects: 'must be JSON, such as [1, 2] or {"key": 1}' },
};

/** Keeps what was typed, such as "1." or "-", for as long as it stands for the same value. */
function Typed({ type, value, onChange, ...rest }) {
  const { read, write, expects } = CODECS[type];
  const [typed, setTyped] = useState(null);
  const input = useRef(null);
  const written = value == null ? "" : write(value);
  const text = typed?.written === written ? typed.text : written;
  useLayoutEffect(() => input.current.setCustomValidity(text && read(text) === undefined ? expects : ""), [text]);
  const edit = ({ target }) => {
    const next = target.value === "" ? null : (read(target.value) ?? null);
    setTyped({ text: target.value, written: next === null ? "" : write(next) });
    onChange(next);
  };
  return html`
    <input ref=${input} type=${type === "password" ? type : "text"} class=${type} value=${text} onInput=${edit}
      autocomplete="off" autocapitalize="off" spellcheck=${false} ...${rest} />
  `;
}

const Check = ({ value, onChange, placeholder, ...rest }) =>
  html`<input type="checkbox" checked=${!!value} onChange=${(event) => onChange(event.target.checked)} ...${rest} />`;

/** `name` is the field's path in the request. `type` is text, password, number, json or check; or give `options`. */
export function Field({ name, label, unit, hint, type = "text", bare, wide, ...rest }) {
  const id = useId();
  const error = useContext(Errors)[name];
  const shared = {
    id,
    name,
    "aria-invalid": !!error,
    "aria-describedby": (error || hint) && `${id}-note`,
    "aria-label": bare ? label : null,
    ...rest,
  };
  let control = html`<${Typed} type=${type} ...${shared} />`;
  if (rest.options) control = html`<${Select} ...${shared} />`;
  else if (type === "check") control = html`<${Check} ...${shared} />`;
  return html`
    <div class="field ${type === "check" ? "check" : ""} ${wide ? "wide" : ""}">
      ${!bare && html`<label for=${id}>${label}${unit && html` <span class="unit">(${unit})</span>`}</label>`}
      ${control}
      ${
        error
          ? html`<p id="${id}-note" class="error" role="alert">${sentence(error)}</p>`
          : hint && html`<p id="${id}-note" class="hint">${hint}</p>`
      }
    </div>
  `;
}

/** Gives `bind(key)`, whose result makes a Field edit that key of a table. */
export const binder =
  (table, onChange, prefix = "") =>
  (key) => ({
    name: prefix + key,
    value: table[key],
    onChange: (value) => onChange({ ...table, [key]: value }),
  });

export function useDraft(initial) {
  const [draft, setDraft] = useState(initial);
  return [draft, binder(draft, setDraft), setDraft];
}

export const More = ({ title, open, children }) =>
  html`<details class="more" open=${open}><summary>${title}</summary><div class="fields">${children}</div></details>`;
