// One device.
import { named } from "../../core/data.js";
import { sentence } from "../../core/format.js";
import { change, post, useResource } from "../../core/resources.js";
import { go } from "../../core/route.js";
import { html } from "../../core/ui.js";
import { Button, Empty, Notice, PageHead, Waiting } from "../../parts/basics.js";
import { LinkBadge } from "../../parts/device-badges.js";
import { confirm, DialogForm, openDialog } from "../../parts/dialog.js";
import { useDraft } from "../../parts/form.js";
import { Details } from "./details.js";
import { Electrodes } from "./electrodes.js";
import { Settings } from "./settings.js";
import { Signals } from "./signals.js";
import { SubjectField } from "./subject.js";

const TABS = { signals: Signals, electrodes: Electrodes, settings: Settings, details: Details };

function Assign({ device }) {
  const [draft, bind] = useDraft({ subject: device.subject });
  return html`
    <${DialogForm} submit="Assign" onSubmit=${() => change("PATCH", `/devices/${device.name}`, draft)}>
      <p class="muted">From now on its samples are this subject's.${device.output && " A change disarms it."}</p>
      <${SubjectField} ...${bind("subject")} />
    <//>
  `;
}

function Wearer({ device }) {
  const assign = () => openDialog(`Who wears ${device.name}?`, html`<${Assign} device=${device} />`);
  return html`<${Button} icon="person" needs="operator" onClick=${assign}>${device.subject ? `Worn by ${device.subject}` : "Assign to a subject"}<//>`;
}

function Commands({ device: { name, state, online } }) {
  const button = (command, icon, text, possible, title) => html`
    <${Button} icon=${icon} needs="operator" disabled=${!online || !possible} title="${command}: ${title}"
      onClick=${() => post(`/devices/${name}/commands`, { command })}>${text}<//>
  `;
  const remove = () =>
    confirm(`Remove ${name}?`, "Its agent stops. What it has recorded stays.", "Remove", async () => {
      await change("DELETE", `/devices/${name}`);
      go("/devices");
    });
  return html`
    <div class="joined">
      ${button("WKP", "play", "Start", state !== "active", "wake it")}
      ${button("STD", "pause", "Standby", state === "active", "pause it")}
      ${button("RST", "square", "Reset", true, "back to idle")}
    </div>
    <${Button} kind="quiet" icon="trash" label="Remove ${name}" needs="operator" onClick=${remove} />
  `;
}

export function DevicePage({ name, tab }) {
  const { data: devices, problem } = useResource("/devices");
  const device = named(devices ?? [], name);
  const described = device && (device.online || device.output || Object.keys(device.streams).length > 0);
  const description = useResource(described ? `/devices/${name}/description` : null, 10_000).data;
  if (!devices) return html`<${Waiting} problem=${problem} />`;
  if (!device) {
    return html`<${Empty} title="There is no device ${name}" action=${html`<a class="button" href="#/devices">All devices</a>`} />`;
  }
  const streams = Object.keys(device.streams).length > 0 || !device.output;
  const hidden = { signals: !streams, electrodes: !device.streams.exg && !description?.actions.impedance };
  const tabs = Object.keys(TABS).filter((key) => !hidden[key]);
  const shown = tabs.includes(tab) ? tab : streams ? "signals" : "details";
  const detail = html`<${LinkBadge} device=${device} /> ${device.kind} · ${device.emulated ? "emulated" : device.address}`;
  return html`
    <${PageHead} title=${name} back="#/devices" detail=${detail}>
      <${Wearer} device=${device} /><${Commands} device=${device} />
    <//>
    ${!device.online && html`<${Notice}>${sentence(device.error ?? "it has not connected yet")}. It is retried until it answers.<//>`}
    <nav class="tabs" aria-label="Parts of ${name}">
      ${tabs.map((key) => html`<a href="#/devices/${name}/${key}" aria-current=${key === shown ? "page" : null}>${sentence(key)}</a>`)}
    </nav>
    <${TABS[shown]} device=${device} description=${description} />
  `;
}
