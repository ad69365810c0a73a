// What each output was asked to do, and what came of it.
import { measure, sentence, timeOfDay } from "../../core/format.js";
import { useResource } from "../../core/resources.js";
import { html, useState } from "../../core/ui.js";
import { Badge, Card, Table } from "../../parts/basics.js";
import { Field } from "../../parts/form.js";
import { trainWords } from "./words.js";

const TONES = { delivered: "good", refused: "warn", unconfirmed: "bad" };

export const Outcome = ({ outcome }) => html`<${Badge} tone=${TONES[outcome]}>${sentence(outcome)}<//>`;

export function Log({ outputs }) {
  const [chosen, setChosen] = useState(null);
  const { name } = outputs.find((each) => each.name === chosen) ?? outputs.find((each) => each.armed) ?? outputs[0];
  const entries = useResource(`/stimulators/${name}/log?limit=50`).data ?? [];
  const picker = html`<div class="inline"><${Field} label="Output" options=${outputs.map((each) => each.name)} value=${name} onChange=${setChosen} /></div>`;
  return html`
    <${Card} title="Firings and refusals" actions=${picker}>
      ${
        entries.length
          ? html`
            <${Table} kind="tall stale" headings=${["Time", "Outcome", "By", "What, or why not", "#Delay"]}>
              ${entries.toReversed().map(
                ({ id, time_ns, outcome, rule, reason, train, delay_ms }) => html`
                <tr key=${id}>
                  <td class="clock">${timeOfDay(time_ns)}</td>
                  <td><${Outcome} outcome=${outcome} /></td>
                  <td>${rule ?? "hand"}</td>
                  <td class="prose">${reason ?? (train && trainWords(train))}</td>
                  <td class="number">${measure(delay_ms, "ms")}</td>
                </tr>
              `,
              )}
            <//>
          `
          : html`<p class="muted">Nothing has been asked of ${name} yet. Arm it, then trigger it or let a rule fire.</p>`
      }
    <//>
  `;
}
