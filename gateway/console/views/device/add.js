// Adding a device, found by a scan or given by hand.
import { invalid } from "../../core/api.js";
import { given } from "../../core/data.js";
import { freeName } from "../../core/format.js";
import { post, useList, useResource } from "../../core/resources.js";
import { go } from "../../core/route.js";
import { html } from "../../core/ui.js";
import { Waiting } from "../../parts/basics.js";
import { DialogForm, openDialog } from "../../parts/dialog.js";
import { Field, useDraft } from "../../parts/form.js";
import { SubjectField } from "./subject.js";

function AddDevice({ found }) {
  const { data: kinds, problem } = useResource("/kinds", 0);
  const devices = useList("/devices");
  const [draft, bind] = useDraft({ ...found });
  if (!kinds) return html`<${Waiting} problem=${problem}>Asking the agent what it can drive…<//>`;

  const kind = kinds.find((each) => each.kind === draft.kind);
  const emulate = (kind?.emulated !== false && draft.emulate) || null;
  const suggested = kind && freeName(kind.kind, devices);
  const add = async () => {
    if (!kind) throw invalid("kind", "choose what kind of device it is");
    if (!emulate && !draft.address) throw invalid("address", "give its address, or emulate it");
    const { subject, station } = draft;
    const far = emulate ? { emulate } : { address: draft.address };
    const device = await post(
      "/devices",
      given({ name: draft.name ?? suggested, kind: kind.kind, subject, station, ...far }),
    );
    go(`/devices/${device.name}`);
  };
  return html`
    <${DialogForm} submit="Add device" onSubmit=${add}>
      <${Field} label="Kind" options=${kinds.map((each) => each.kind)} hint=${kind?.summary} ...${bind("kind")} />
      ${kind?.emulated !== false && html`<${Field} type="check" label="Emulate it, with no hardware" ...${bind("emulate")} />`}
      ${!emulate && html`<${Field} label="Address" hint="A host and port, a serial port, or a Bluetooth address" ...${bind("address")} />`}
      <div class="fields">
        <${Field} label="Name" placeholder=${suggested} ...${bind("name")} />
        <${SubjectField} ...${bind("subject")} />
      </div>
    <//>
  `;
}

export const addDevice = (found) =>
  openDialog(found ? "Adopt a device" : "Add a device", html`<${AddDevice} found=${found} />`);
