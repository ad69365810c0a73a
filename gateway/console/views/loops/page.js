// Loops: outputs, rules, the log and features.
import { named } from "../../core/data.js";
import { NONE, number, sentence } from "../../core/format.js";
import { change, useList, useResource } from "../../core/resources.js";
import { go } from "../../core/route.js";
import { html } from "../../core/ui.js";
import { Badge, Button, Card, Empty, Figures, Notice, PageHead, Waiting } from "../../parts/basics.js";
import { confirm } from "../../parts/dialog.js";
import { Icon } from "../../parts/icon.js";
import { addDevice } from "../device/add.js";
import { dryRun } from "./dry-run.js";
import { Features } from "./features.js";
import { Log } from "./log.js";
import { OutputCard } from "./outputs.js";
import { ruleWords } from "./words.js";

function stateOf({ enabled, error }, output) {
  if (!enabled) return ["plain", "Off"];
  if (error) return ["bad", "Not running"];
  if (!output) return ["good", "On"];
  return output.armed ? ["armed", "Live"] : ["plain", `On, ${output.name} disarmed`];
}

function Rule({ rule, output }) {
  const { name, enabled, error, counts, delay_ms, runs_in } = rule;
  const [tone, state] = stateOf(rule, output);
  const remove = () => confirm(`Delete ${name}?`, ruleWords(rule), "Delete", () => change("DELETE", `/rules/${name}`));
  const figures = [
    ...Object.entries(counts)
      .filter(([key, count]) => count || key === "fired" || (output && ["delivered", "refused"].includes(key)))
      .map(([key, count]) => [sentence(key), number(count)]),
    ...["p50", "p95", "p99", "max"].map((key) => [`Delay ${key}`, delay_ms ? `${number(delay_ms[key])} ms` : NONE]),
    ["Runs in", runs_in ?? NONE],
  ];
  return html`
    <section class="card rule" aria-label="Rule ${name}">
      <header>
        <h3>${name} <span class="stale"><${Badge} tone=${tone}>${state}<//></span></h3>
        <div class="actions">
          <${Button} kind="small" needs="operator" onClick=${() => change("PATCH", `/rules/${name}`, { enabled: !enabled })}>Turn ${enabled ? "off" : "on"}<//>
          <${Button} kind="small" onClick=${() => dryRun(name)}>Dry run…<//>
          <a class="button bare quiet small" href="#/loops/rule/${name}" aria-label="Edit ${name}" title="Edit ${name}"><${Icon} name="edit" /></a>
          <${Button} kind="quiet small" icon="trash" label="Delete ${name}" needs="operator" onClick=${remove} />
        </div>
      </header>
      <p>${ruleWords(rule)}</p>
      ${error && html`<${Notice}>${sentence(error)}<//>`}
      <${Figures} items=${figures} />
    </section>
  `;
}

export function Loops() {
  const { data: rules, problem } = useResource("/rules");
  const outputs = useList("/stimulators");
  if (!rules) return html`<${Waiting} problem=${problem} />`;
  const addOutput = html`<${Button} icon="plus" needs="operator" onClick=${() => addDevice()}>Add device<//>`;
  return html`
    <${PageHead} title="Loops">
      <${Button} kind="primary" icon="plus" needs="operator" onClick=${() => go("/loops/rule")}>New rule<//>
    <//>
    <div class="loops">
      <div class="stack">
        <h2 class="eyebrow">Outputs</h2>
        ${outputs.map(({ name }) => html`<${OutputCard} key=${name} name=${name} />`)}
        ${
          !outputs.length &&
          html`
          <${Card}><${Empty} icon="bolt" title="No outputs" action=${addOutput}>Add a stimulator or a trigger box for rules to fire.<//><//>
        `
        }
      </div>
      <div class="stack">
        <h2 class="eyebrow">Rules</h2>
        ${rules.map((rule) => html`<${Rule} key=${rule.name} rule=${rule} output=${named(outputs, rule.then.stimulate)} />`)}
        ${
          !rules.length &&
          html`
          <${Card}><${Empty} title="No rules yet">A rule watches a feature and acts: it fires an output, adds a marker or sends a command. Press New rule.<//><//>
        `
        }
        ${outputs.length > 0 && html`<${Log} outputs=${outputs} />`}
        <${Features} />
      </div>
    </div>
  `;
}
