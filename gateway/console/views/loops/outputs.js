// Outputs: arming, triggering by hand, and limits.
import { named } from "../../core/data.js";
import { keyWords, measure, ohms, sentence } from "../../core/format.js";
import { change, post, useList, useResource } from "../../core/resources.js";
import { html, useState } from "../../core/ui.js";
import { Badge, Button, Notice } from "../../parts/basics.js";
import { Countdown } from "../../parts/clocks.js";
import { DialogForm, openDialog } from "../../parts/dialog.js";
import { binder, Field, More, useDraft } from "../../parts/form.js";
import { toast } from "../../parts/toasts.js";
import { Preview, TrainFields, trainOf, usePreview, warningsOf } from "./train.js";
import { ruleWords } from "./words.js";

const ARM_FOR_S = [30, 60, 300, 600, 1800, 3600, 7200, 14_400];
const TRIGGER_LIMITS = ["max_per_s", "max_arm_s", "blank_ms"];
const MAIN_LIMITS = ["area_cm2", "max_amplitude_ua", "max_width_us"];
const FURTHER_LIMITS = [
  ...["max_k", "max_density_uc_cm2", "max_charge_nc", "max_rms_ma_cm2", "max_net_na", "min_impedance_ohm"],
  ...["max_rate_hz", "max_train_s", "max_duty", "max_total_uc", ...TRIGGER_LIMITS],
];
const LIMIT_WORDS = {
  max_per_s: ["Max firings", "per s"],
  max_arm_s: ["Max arming", "s"],
  blank_ms: ["Blanking", "ms"],
};
const lastTrains = new Map();

const spanWords = (s) => (s % 3600 === 0 ? `${s / 3600} h` : s % 60 === 0 ? `${s / 60} min` : `${s} s`);

function Arm({ output: { name, subject, limits } }) {
  const rules = useList("/rules").filter(({ then, enabled }) => enabled && then.stimulate === name);
  const [draft, bind] = useDraft({ for_s: Math.min(600, limits.max_arm_s) });
  const spans = [...ARM_FOR_S.filter((s) => s < limits.max_arm_s), limits.max_arm_s];
  return html`
    <${DialogForm} submit="Arm for ${spanWords(draft.for_s)}" submitKind="arming" icon="bolt" needs="arm"
      onSubmit=${() => post(`/stimulators/${name}/arm`, draft)}>
      <${Notice} tone="armed">
        <p><b>${name}</b> will be live${subject && html` on <b>${subject}</b>`}. ${rules.length ? "These rules can fire it at once:" : "No rule uses it: only a manual trigger will fire it."}</p>
        ${rules.map((rule) => html`<p><b>${rule.name}</b>: ${ruleWords(rule)}</p>`)}
      <//>
      <${Field} label="Disarm after" options=${spans.map((s) => [s, spanWords(s)])} hint="Esc stops everything, at any time" ...${bind("for_s")} />
    <//>
  `;
}

function Trigger({ output }) {
  const [draft, bind] = useDraft(lastTrains.get(output.name) ?? {});
  const train = trainOf(draft, output);
  const preview = usePreview(output, train);
  const fire = async () => {
    lastTrains.set(output.name, train);
    const { outcome, reason } = await post(`/stimulators/${output.name}/trigger`, train);
    toast(`${output.name}: ${outcome}${reason ? `, ${reason}` : ""}`, outcome === "delivered" ? "good" : "bad");
  };
  return html`
    <${DialogForm} submit="Fire once" submitKind="arming" icon="bolt" needs="arm" onSubmit=${fire} warnings=${warningsOf(preview)}>
      <${TrainFields} output=${output} bind=${bind} /><${Preview} output=${output} preview=${preview} />
    <//>
  `;
}

function Limits({ output }) {
  const [edits, setEdits] = useState({});
  const bind = (key) => ({
    ...binder(edits, setEdits, "limits.")(key),
    value: key in edits ? edits[key] : output.limits[key],
  });
  const field = (key) => {
    const [label, unit] = LIMIT_WORDS[key] ?? keyWords(key);
    return html`<${Field} label=${label} unit=${unit} type="number" ...${bind(key)} />`;
  };
  return html`
    <${DialogForm} submit="Save limits" needs="arm" ready=${Object.keys(edits).length > 0}
      onSubmit=${() => change("PATCH", `/devices/${output.name}`, { limits: edits })}>
      <p class="muted">A change disarms the output.${output.ceiling && " Limits from its study file can be tightened here, never loosened."}</p>
      ${
        output.output.type === "trigger"
          ? html`<div class="fields">${TRIGGER_LIMITS.map(field)}</div>`
          : html`
            <div class="fields">
              <${Field} label="Electrode" options=${["micro", "macro", "skin"]} ...${bind("electrode")} />${MAIN_LIMITS.map(field)}
            </div>
            <${More} title="Further limits">${FURTHER_LIMITS.map(field)}<//>
          `
      }
    <//>
  `;
}

export function OutputCard({ name }) {
  const { data = [], atMs } = useResource("/stimulators");
  const output = named(data, name);
  if (!output) return null;
  const { armed, online, subject, kind, fault, reason } = output;
  const open = (title, Body) => () => openDialog(`${title} ${name}`, html`<${Body} output=${output} />`);
  const facts = [
    ...Object.entries(output.impedance_ohm ?? {}).map(([channel, value]) => `channel ${channel}: ${ohms(value)}`),
    output.charge_uc > 0 && `${measure(output.charge_uc, "µC")} of ${measure(output.limits.max_total_uc, "µC")} given`,
  ].filter(Boolean);
  return html`
    <section class="card output ${armed ? "armed" : ""}" aria-label="Output ${name}">
      <header>
        <h3><a href="#/devices/${name}">${name}</a> <span class="muted">${kind}${subject && ` on ${subject}`}</span></h3>
        <span class="stale">
          ${
            armed
              ? html`<${Badge} tone="armed">Armed <${Countdown} seconds=${output.remaining_s} atMs=${atMs} /><//>`
              : html`<${Badge} tone=${online ? "plain" : "bad"}>${online ? "Disarmed" : "Offline"}<//>`
          }
        </span>
      </header>
      ${fault && html`<${Notice}>${sentence(String(fault))}<//>`}
      <p class="muted stale">${sentence([!armed && reason, ...facts].filter(Boolean).join(" · ") || "Rules and manual triggers can fire it")}</p>
      <div class="actions">
        ${
          armed
            ? html`<${Button} onClick=${() => post(`/stimulators/${name}/disarm`)}>Disarm<//>`
            : html`<${Button} kind="arming" icon="bolt" needs="arm" disabled=${!online} onClick=${open("Arm", Arm)}>Arm…<//>`
        }
        <${Button} needs="arm" disabled=${!armed} title=${armed ? null : "Arm it first"} onClick=${open("Trigger", Trigger)}>Trigger…<//>
        <${Button} kind="quiet" onClick=${open("Limits of", Limits)}>Limits…<//>
      </div>
    </section>
  `;
}
