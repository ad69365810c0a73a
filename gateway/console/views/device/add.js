// Adding a device, found by a scan or given by hand.
import { given, named, names } from "../../core/data.js";
import { freeName } from "../../core/format.js";
import { post, useList, useResource } from "../../core/resources.js";
import { go } from "../../core/route.js";
import { invalid } from "../../core/api.js";
import { html } from "../../core/ui.js";
import { Waiting } from "../../parts/basics.js";
import { DialogForm, openDialog } from "../../parts/dialog.js";
import { Field, useDraft } from "../../parts/form.js";

function AddDevice({ found }) {
  const { data: kinds, problem } = useResource("/kinds", 0);
  const [devices, subjects] = [useList("/devices"), useList("/subjects")];
  const [draft, bind] = useDraft({ ...found });
  if (!kinds) return html`<${Waiting} problem=${problem}>Asking the agent what it can drive…<//>`;

  const kind = named(kinds.map((each) => ({ ...each, name: each.kind })), draft.kind);
  const emulate = (kind?.emulated !== false && draft.emulate) || null;
  const suggested = kind && freeName(kind.kind, devices);
  const add = async () => {
    if (!kind) throw invalid("kind", "choose what kind of device it is");
    if (!emulate && !draft.address) throw invalid("address", "give its address, or emulate it");
    const { subject, station } = draft;
    const far = emulate ? { emulate } : { address: draft.address };
    const device = await post("/devices", given({ name: draft.name ?? suggested, kind: kind.kind, subject, station, ...far }));
    go(`/devices/${device.name}`);
  };
  return html`
    <${DialogForm} submit="Add device" onSubmit=${add}>
      <${Field} label="Kind" options=${kinds.map((each) => each.kind)} hint=${kind?.summary} ...${bind("kind")} />
      ${kind?.emulated !== false && html`<${Field} type="check" label="Emulate it, with no hardware" ...${bind("emulate")} />`}
      ${!emulate && html`<${Field} label="Address" hint="A host and port, a serial port, or a Bluetooth address" ...${bind("address")} />`}
      <div class="fields">
        <${Field} label="Name" placeholder=${suggested} ...${bind("name")} />
        <${Field} label="Subject" list="subject-names" placeholder="Nobody yet" hint="A new name creates the subject" ...${bind("subject")} />
      </div>
      <datalist id="subject-names">${names(subjects).map((name) => html`<option value=${name} />`)}</datalist>
    <//>
  `;
}

export const addDevice = (found) => openDialog(found ? "Adopt a device" : "Add a device", html`<${AddDevice} found=${found} />`);
