// All devices and subjects, and the scan for more.
import { pick } from "../../core/data.js";
import { NONE, number } from "../../core/format.js";
import { change, post, useList, useResource } from "../../core/resources.js";
import { html, useState } from "../../core/ui.js";
import { Button, Card, Empty, Notice, PageHead, Table, Waiting } from "../../parts/basics.js";
import { battery, LinkBadge, loss } from "../../parts/device-badges.js";
import { confirm } from "../../parts/dialog.js";
import { addDevice } from "./add.js";
import { editSubject } from "./subject.js";

const streamWords = ({ streams, output }) =>
  Object.entries(streams)
    .map(([name, { channels, rate_hz }]) => `${name} ×${channels.length}${rate_hz ? ` at ${number(rate_hz)} Hz` : ""}`)
    .join(", ") || (output ? "An output" : NONE);

const DeviceRow = ({ device }) => html`
  <tr>
    <th scope="row"><a href="#/devices/${device.name}">${device.name}</a></th>
    <td>${device.kind}${device.emulated && html` <span class="muted">emulated</span>`}</td>
    <td>${device.subject ?? NONE}</td>
    <td class="stale"><${LinkBadge} device=${device} /></td>
    <td class="prose muted">${device.online ? streamWords(device) : device.error}</td>
    <td class="number stale">${battery(device)}</td>
    <td class="number stale">${loss(device)}</td>
  </tr>
`;

function Nearby() {
  const found = useList("/discovered", 5000);
  const [problems, setProblems] = useState(null);
  const scan = async () => setProblems((await post("/discovered/scan")).problems);
  return html`
    <${Card} title="Nearby" actions=${html`<${Button} icon="search" needs="operator" onClick=${scan}>Scan<//>`}>
      ${
        found.length
          ? html`
            <${Table} headings=${["Device", "Address", ""]}>
              ${found.map(
                (each) => html`
                <tr>
                  <td>${each.kind} <span class="muted">${each.label}</span></td>
                  <td class="prose">${each.address}</td>
                  <td class="number">
                    <${Button} kind="small primary" needs="operator" onClick=${() => addDevice(pick(each, ["kind", "address", "station"]))}>Adopt<//>
                  </td>
                </tr>
              `,
              )}
            <//>
          `
          : html`<p class="muted">
            ${
              problems
                ? "Nothing new was found. Check that the device is on and in range, or add it by its address."
                : "Switch a device on and press Scan. Every agent looks on each of its transports."
            }
          </p>`
      }
      ${problems?.map(({ station, kinds, detail }) => html`<${Notice} tone="plain">${station} could not look for ${kinds?.join(", ") || "devices"}: ${detail}<//>`)}
    <//>
  `;
}

function Subjects() {
  const subjects = useList("/subjects");
  const remove = ({ name }) =>
    confirm(`Remove ${name}?`, "What was recorded of this subject stays.", "Remove", () =>
      change("DELETE", `/subjects/${name}`),
    );
  const add = html`<${Button} icon="plus" needs="operator" onClick=${() => editSubject()}>Add subject<//>`;
  return html`
    <${Card} title="Subjects" actions=${add}>
      ${
        subjects.length
          ? html`
            <${Table} headings=${["Subject", "Wears", ""]}>
              ${subjects.map(
                (each) => html`
                <tr key=${each.name}>
                  <th scope="row" class="prose">${each.name} <span class="muted">${each.label}</span></th>
                  <td class="prose">${each.devices.join(", ") || NONE}</td>
                  <td class="number">
                    <${Button} kind="quiet small" icon="edit" label="Edit ${each.name}" needs="operator" onClick=${() => editSubject(each)} />
                    <${Button} kind="quiet small" icon="trash" label="Remove ${each.name}" needs="operator" onClick=${() => remove(each)} />
                  </td>
                </tr>
              `,
              )}
            <//>
          `
          : html`<p class="muted">Add a subject here, or name one when you add a device.</p>`
      }
    <//>
  `;
}

export function DeviceList() {
  const { data: devices, problem } = useResource("/devices");
  const table = devices?.length
    ? html`
        <${Table} headings=${["Device", "Kind", "Subject", "Link", "Streams", "#Battery", "#Loss"]}>
          ${devices.map((each) => html`<${DeviceRow} key=${each.name} device=${each} />`)}
        <//>
      `
    : html`<${Empty} title="No devices yet">Scan for one below, add one by its address, or add an emulated one to try things out.<//>`;
  return html`
    <${PageHead} title="Devices">
      <${Button} kind="primary" icon="plus" needs="operator" onClick=${() => addDevice()}>Add device<//>
    <//>
    <${Card}>${devices ? table : html`<${Waiting} problem=${problem} />`}<//>
    <div class="columns"><${Nearby} /><${Subjects} /></div>
  `;
}
