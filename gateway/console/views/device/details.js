// A device's counters, and the actions that it describes.
import { given, isTable, withValue } from "../../core/data.js";
import { keyWords, measure, NONE, number } from "../../core/format.js";
import { post } from "../../core/resources.js";
import { html, useState } from "../../core/ui.js";
import { Card, Figures, Table } from "../../parts/basics.js";
import { battery } from "../../parts/device-badges.js";
import { Form } from "../../parts/form.js";
import { SchemaFields } from "../../parts/schema-fields.js";
import { toast } from "../../parts/toasts.js";
import { OutputCard } from "../loops/outputs.js";

function Action({ device, name, action }) {
  const [values, setValues] = useState({});
  const [answer, setAnswer] = useState(null);
  const run = async () => {
    setAnswer(await post(`/devices/${device.name}/actions/${name}`, given(values)));
    toast(`${keyWords(name)[0]}: done`);
  };
  return html`
    <${Card} title=${keyWords(name)[0]}>
      <p class="muted">${action.summary}</p>
      <${Form} submit="Run" submitKind="" onSubmit=${run}>
        <${SchemaFields} schema=${action.arguments} value=${values} onChange=${(path, value) => setValues((old) => withValue(old, path, value))} />
      <//>
      ${answer && Object.keys(answer).length > 0 && html`<pre tabindex="0">${JSON.stringify(answer, null, 2)}</pre>`}
    <//>
  `;
}

function statusFigure([key, value]) {
  const [words, unit] = keyWords(key);
  if (value === null || isTable(value)) return null;
  if (typeof value === "boolean") return [words, value ? "Yes" : "No"];
  return [words, typeof value === "number" ? measure(value, unit) : String(value)];
}

export function Details({ device, description }) {
  const streams = Object.entries(device.streams);
  const actions = Object.entries(description?.actions ?? {}).filter(([name]) => name !== "impedance");
  const figures = [
    ["Agent", device.station ?? NONE],
    ["Battery", battery(device)],
    device.estimated_run_time_h && ["Estimated run time", measure(device.estimated_run_time_h, "h")],
    ...Object.entries(device.status).map(statusFigure),
  ];
  return html`
    ${device.output && html`<${OutputCard} name=${device.name} />`}
    <${Card} title="Status">
      <${Figures} items=${figures} />
      ${
        streams.length > 0 &&
        html`
        <${Table} kind="stale" headings=${["Stream", "#Channels", "#Rate", "#Clock error", "#Received", "#Lost", "#Resent", "#Pending"]}>
          ${streams.map(
            ([name, each]) => html`
            <tr key=${name}>
              <th scope="row">${name}</th>
              <td class="number">${each.channels.length}</td>
              <td class="number">${each.rate_hz ? `${number(each.true_rate_hz ?? each.rate_hz, 6)} Hz` : "Irregular"}</td>
              <td class="number">${measure(each.clock_error_ms, "ms")}</td>
              ${["received", "lost", "resent", "pending"].map((key) => html`<td class="number">${number(each[key])}</td>`)}
            </tr>
          `,
          )}
        <//>
      `
      }
    <//>
    <div class="columns">${actions.map(([name, action]) => html`<${Action} key=${name} device=${device} name=${name} action=${action} />`)}</div>
  `;
}
