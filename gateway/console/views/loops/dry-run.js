// A rule played over a recording, with nothing sent.
import { request } from "../../core/api.js";
import { dateAndTime, number } from "../../core/format.js";
import { useResource } from "../../core/resources.js";
import { html, useState } from "../../core/ui.js";
import { Empty, Figures, Notice, Table, Waiting } from "../../parts/basics.js";
import { openDialog } from "../../parts/dialog.js";
import { Field, Form } from "../../parts/form.js";
import { Outcome } from "./log.js";
import { trainWords } from "./words.js";

const LISTED = 200;

const Result = ({ result: { counts, firings, errors } }) => html`
  ${errors.map((text) => html`<${Notice}>${text}<//>`)}
  <${Figures} items=${Object.entries(counts).map(([key, count]) => [key === "fired" ? "Would have fired" : `Would be ${key}`, number(count)])} />
  ${
    firings.length > 0 &&
    html`
    <${Table} kind="tall" headings=${["#Time", "An armed gate would say", ""]}>
      ${firings.slice(0, LISTED).map(
        ({ time_s, outcome, reason, train }) => html`
        <tr>
          <td class="number">${time_s.toFixed(3)} s</td>
          <td><${Outcome} outcome=${outcome} /></td>
          <td class="prose">${reason ?? (train && trainWords(train))}</td>
        </tr>
      `,
      )}
    <//>
  `
  }
  ${firings.length > LISTED && html`<p class="hint">The first ${LISTED} are listed.</p>`}
`;

function DryRun({ name }) {
  const { data: recordings, problem } = useResource("/recordings", 2000);
  const [chosen, setChosen] = useState(null);
  const [result, setResult] = useState(null);
  if (!recordings) return html`<${Waiting} problem=${problem} />`;
  if (!recordings.length)
    return html`<${Empty} title="Nothing to try it on">Record a little in the Room first. A dry run plays the rule over a recording.<//>`;
  const recording = chosen ?? recordings.at(-1).id;
  const options = recordings.toReversed().map((each) => [each.id, `${each.name}, ${dateAndTime(each.started_at)}`]);
  const run = async () => setResult(await request("POST", `/rules/${name}/dry-run`, { recording }));
  return html`
    <${Form} submit="Run" needs=${null} onSubmit=${run}>
      <${Field} name="recording" label="Recording" options=${options} value=${recording} hint="Nothing is sent to any output"
        onChange=${(id) => (setChosen(id), setResult(null))} />
    <//>
    ${result && html`<${Result} result=${result} />`}
  `;
}

export const dryRun = (name) => openDialog(`Dry run of ${name}`, html`<${DryRun} name=${name} />`, "large");
