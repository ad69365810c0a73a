// A train's fields, with the gateway's preview of its shape and its charge against the limits.
import { request } from "../../core/api.js";
import { pick } from "../../core/data.js";
import { measure, number, sentence } from "../../core/format.js";
import { html, useEffect, useState } from "../../core/ui.js";
import { Badge, Notice, Waiting } from "../../parts/basics.js";
import { Field, More } from "../../parts/form.js";
import { PulseShape } from "../../plots/pulse.js";
import { trainWords } from "./words.js";

const TYPING_MS = 200;
const KEYS = {
  trigger: ["code"],
  current: [
    "amplitude_ua",
    "width_us",
    "pulses",
    "rate_hz",
    "channel",
    "shape",
    "leading",
    "gap_us",
    "return_amplitude_ua",
    "return_width_us",
  ],
};
// Figure, its limit, its words and unit, and the electrode that it applies to.
const CHECKS = [
  ["amplitude_ua", "max_amplitude_ua", "Amplitude", "µA"],
  ["charge_nc", "max_charge_nc", "Charge per phase", "nC", "micro"],
  ["density_uc_cm2", "max_density_uc_cm2", "Charge density", "µC/cm²", "macro"],
  ["k", "max_k", "Shannon k", "", "macro"],
  ["rms_ma_cm2", "max_rms_ma_cm2", "Current density", "mA/cm²", "skin"],
  ["net_na", "max_net_na", "Net current", "nA"],
  ["duration_s", "max_train_s", "Train length", "s"],
  ["total_uc", "max_total_uc", "Train charge", "µC"],
];

export const trainOf = (draft, output) => pick(draft, KEYS[output?.output?.type] ?? []);

/** The preview of exactly this train, or of the one before while the answer is on its way. */
export function usePreview(output, train) {
  const [preview, setPreview] = useState(null);
  const wanted = output?.output?.type === "current" && train.amplitude_ua > 0 && train.width_us > 0;
  useEffect(() => {
    if (!wanted) return setPreview(null);
    setPreview((old) => old ?? { awaited: true });
    const outdated = new AbortController();
    const ask = () =>
      request("POST", `/stimulators/${output.name}/preview`, train, { signal: outdated.signal })
        .catch(({ errors, message }) => ({ errors, failure: message }))
        .then((answer) => outdated.signal.aborted || setPreview(answer));
    const timer = setTimeout(ask, TYPING_MS);
    return () => (clearTimeout(timer), outdated.abort());
  }, [wanted, JSON.stringify([output?.name, output?.limits, output?.impedance_ohm, train])]);
  return preview;
}

export const warningsOf = (preview, prefix = "") =>
  Object.fromEntries((preview?.errors ?? []).toReversed().map(({ field, limit }) => [prefix + field, limit]));

export function TrainFields({ output, bind, without = [] }) {
  if (output?.output?.type === "trigger") {
    return html`<${Field} label="Code" type="number" placeholder="1" hint="The byte that is sent, from 0 to 255" ...${bind("code")} />`;
  }
  const field = (key, label, unit, placeholder) =>
    !without.includes(key) &&
    html`<${Field} label=${label} unit=${unit} type="number" placeholder=${placeholder} ...${bind(key)} />`;
  const choice = (key, label, options) =>
    html`<${Field} label=${label} options=${options} ...${bind(key)} value=${bind(key).value ?? options[0]} />`;
  return html`
    <div class="fields narrow wide">
      ${field("amplitude_ua", "Amplitude", "µA")} ${field("width_us", "Width", "µs")}
      ${field("pulses", "Pulses", null, "1")} ${field("rate_hz", "Rate", "Hz")}
    </div>
    <${More} title="Channel and shape">
      ${choice(
        "channel",
        "Channel",
        Array.from({ length: output.output.channels }, (_, at) => at + 1),
      )}
      ${choice("shape", "Shape", ["biphasic", "monophasic"])} ${choice("leading", "Leading phase", ["cathodic", "anodic"])}
      ${field("gap_us", "Gap", "µs", "0")}
      ${field("return_amplitude_ua", "Return amplitude", "µA", "The same")} ${field("return_width_us", "Return width", "µs", "The same")}
    <//>
  `;
}

function Gauge({ value, limit, words, unit, logarithmic }) {
  const over = value > limit;
  const share = logarithmic ? 10 ** (value - limit) : value / limit;
  return html`
    <div class="gauge ${over ? "over" : ""}">
      <span>${words}</span>
      <span class="track"><span style=${{ width: `${Math.min(100, 100 * share)}%` }} /></span>
      <span class="number">${over && html`<b>Over: </b>`}${number(value)} <span class="muted">of ${measure(limit, unit)}</span></span>
    </div>
  `;
}

export function Preview({ output, preview }) {
  if (output?.output?.type !== "current") return null;
  if (preview?.awaited) return html`<${Waiting}>Working out the charge…<//>`;
  if (preview?.failure) return html`<${Notice} tone="warn">No preview. ${sentence(preview.failure)}<//>`;
  if (!preview) return html`<${Notice} tone="plain">Give an amplitude and a width to see the pulse and its charge.<//>`;
  const { train, figures, limits, errors, within_limits } = preview;
  const values = { ...figures, amplitude_ua: Math.max(train.amplitude_ua, train.return_amplitude_ua ?? 0) };
  const checks = CHECKS.filter(
    ([key, limit, , , electrode]) =>
      key in values && limit in limits && (electrode ?? limits.electrode) === limits.electrode,
  );
  return html`
    <div class="preview wide">
      <header>
        <span>As delivered: ${trainWords(train)}, <b>${measure(figures.charge_nc, "nC")}</b> per phase</span>
        <${Badge} tone=${within_limits ? "good" : "bad"}>${within_limits ? "Within limits" : "Beyond limits"}<//>
      </header>
      <${PulseShape} train=${train} />
      ${checks.map(([key, limit, words, unit]) => html`<${Gauge} value=${values[key]} limit=${limits[limit]} words=${words} unit=${unit} logarithmic=${key === "k"} />`)}
      ${errors.filter(({ field }) => field === "limits").map(({ limit }) => html`<${Notice}>${sentence(limit)}. Use Limits, on the Loops page.<//>`)}
    </div>
  `;
}
