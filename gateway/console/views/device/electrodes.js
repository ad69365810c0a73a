// Contact and impedance, channel by channel.
import { amount, NONE, ohms, sentence } from "../../core/format.js";
import { VERDICTS } from "../../core/health.js";
import { post } from "../../core/resources.js";
import { html, useState } from "../../core/ui.js";
import { Badge, Button, Card, Empty, Table } from "../../parts/basics.js";
import { useQuality } from "../../parts/device-badges.js";

/** So that the figures are still there after a look at the traces. */
const measurements = new Map();

const Verdict = ({ verdict }) =>
  verdict
    ? html`<${Badge} tone=${verdict === "good" ? "good" : "warn"}>${VERDICTS[verdict] ?? sentence(verdict)}<//>`
    : NONE;

export function Electrodes({ device, description }) {
  const quality = useQuality(device) ?? [];
  const [measured, setMeasured] = useState(measurements.get(device.name));
  const action = description?.actions.impedance;
  const measure = async () => {
    const { channels } = await post(`/devices/${device.name}/impedance`, {});
    measurements.set(device.name, { channels, at: new Date().toLocaleTimeString() });
    setMeasured(measurements.get(device.name));
  };
  const rows =
    device.streams.exg?.channels.map(({ label }, at) => ({ label, channel: at + 1 })) ?? measured?.channels ?? [];
  const row = ({ channel, label }) => {
    const [live, impedance] = [quality, measured?.channels ?? []].map((list) =>
      list.find((each) => each.channel === channel),
    );
    return html`
      <tr key=${channel}>
        <th scope="row"><span class="muted">${channel}</span> ${label}</th>
        <td class="stale"><${Verdict} verdict=${live?.verdict} /></td>
        <td class="number stale">${amount(live?.rms, live?.unit)}</td>
        <td class="number stale">${live?.mains_hz ? `${amount(live.mains_rms, live.unit)} at ${live.mains_hz} Hz` : NONE}</td>
        <td class="number">${ohms(impedance?.ohms)}</td>
        <td class="meter">${impedance?.ohms > 0 && html`<meter min="2" max="7" value=${Math.log10(impedance.ohms)} aria-label="From 100 Ω to 10 MΩ" />`}</td>
        <td><${Verdict} verdict=${impedance?.verdict} /></td>
      </tr>
    `;
  };
  const button = action && html`<${Button} kind="primary" needs="operator" onClick=${measure}>Measure impedance<//>`;
  return html`
    <${Card} title="Electrodes" actions=${button}>
      <p class="muted">
        ${action ? `${action.summary}.` : "This device cannot measure impedance."}
        ${measured && ` Last measured at ${measured.at}.`}
      </p>
      ${
        rows.length
          ? html`<${Table} headings=${["Channel", "Signal now", "#RMS", "#Mains", "#Impedance", "", "Contact"]}>${rows.map(row)}<//>`
          : html`<${Empty} title="Not measured yet">Press Measure impedance.<//>`
      }
    <//>
  `;
}
