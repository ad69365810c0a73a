// A device's settings, in a form made from its own description; and presets.
import { Problem } from "../../core/api.js";
import { overlay, withValue } from "../../core/data.js";
import { change, post, useList } from "../../core/resources.js";
import { html, useState } from "../../core/ui.js";
import { Button, Card, Empty, Table } from "../../parts/basics.js";
import { confirm, DialogForm, openDialog } from "../../parts/dialog.js";
import { Field, Form, useDraft } from "../../parts/form.js";
import { hasFields, SchemaFields } from "../../parts/schema-fields.js";
import { toast } from "../../parts/toasts.js";

function SavePreset({ config }) {
  const [draft, bind] = useDraft({});
  return html`
    <${DialogForm} submit="Save preset" onSubmit=${() => post("/presets", { name: draft.name ?? "", config })}>
      <${Field} label="Name" placeholder="ecg-500" hint="It holds the settings that the device has now" ...${bind("name")} />
    <//>
  `;
}

function Presets({ device }) {
  const presets = useList("/presets", 5000);
  const alike = useList("/devices")
    .filter(({ kind }) => kind === device.kind)
    .map(({ name }) => name);
  const apply = async (name, devices) => {
    const failed = (await post(`/presets/${name}/apply`, { devices })).filter(({ applied }) => !applied);
    if (failed.length)
      throw new Problem(422, failed.map((each) => `${each.device}: ${each.problem.detail}`).join("; "));
    toast(`${name} applied to ${devices.join(", ")}`);
  };
  const remove = (name) =>
    confirm(`Delete ${name}?`, "Devices keep their settings.", "Delete", () => change("DELETE", `/presets/${name}`));
  const save = () => openDialog("Save as a preset", html`<${SavePreset} config=${device.config} />`);
  return html`
    <${Card} title="Presets" actions=${html`<${Button} icon="plus" needs="operator" onClick=${save}>Save as preset<//>`}>
      ${
        presets.length
          ? html`
            <${Table} headings=${["Preset", ""]}>
              ${presets.map(
                ({ name }) => html`
                <tr key=${name}>
                  <th scope="row">${name}</th>
                  <td class="number">
                    <${Button} kind="small" needs="operator" onClick=${() => apply(name, [device.name])}>Use here<//>
                    ${alike.length > 1 && html`<${Button} kind="small" needs="operator" onClick=${() => apply(name, alike)}>Use on every ${device.kind}<//>`}
                    <${Button} kind="quiet small" icon="trash" label="Delete ${name}" needs="operator" onClick=${() => remove(name)} />
                  </td>
                </tr>
              `,
              )}
            <//>
          `
          : html`<p class="muted">Save these settings as a preset, to give them to other devices in one step.</p>`
      }
    <//>
  `;
}

export function Settings({ device, description }) {
  const [patch, setPatch] = useState({});
  if (!description)
    return html`<${Card}><${Empty} title="Waiting for the device">Its settings appear once it has connected.<//><//>`;
  if (!hasFields(description.config_schema))
    return html`<${Card}><${Empty} icon="check" title="This device has no settings" /><//>`;
  const edited = Object.keys(patch).length > 0;
  const apply = async () => {
    await change("PATCH", `/devices/${device.name}/config`, patch);
    setPatch((now) => (now === patch ? {} : now));
    toast(`${device.name} has the new settings`);
  };
  const buttons =
    edited && html`<${Button} onClick=${() => setPatch({})}>Discard<//><span class="muted">Not applied yet</span>`;
  return html`
    <${Card} title="Settings">
      <${Form} kind="sticky" submit="Apply" ready=${edited} onSubmit=${apply} buttons=${buttons}>
        <${SchemaFields} schema=${description.config_schema} value=${overlay(device.config, patch)}
          rows=${device.streams.exg?.channels.length} onChange=${(path, value) => setPatch((old) => withValue(old, path, value))} />
      <//>
    <//>
    <${Presets} device=${device} />
  `;
}
