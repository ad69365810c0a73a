// One device.
import { named, names } from "../../core/data.js";
import { sentence } from "../../core/format.js";
import { change, post, useList, useResource } from "../../core/resources.js";
import { go } from "../../core/route.js";
import { useRefusal } from "../../core/session.js";
import { html } from "../../core/ui.js";
import { Button, Empty, Notice, PageHead, Waiting } from "../../parts/basics.js";
import { LinkBadge } from "../../parts/device-badges.js";
import { confirm } from "../../parts/dialog.js";
import { Field } from "../../parts/form.js";
import { toast } from "../../parts/toasts.js";
import { Details } from "./details.js";
import { Electrodes } from "./electrodes.js";
import { Settings } from "./settings.js";
import { Signals } from "./signals.js";

const TABS = { signals: Signals, electrodes: Electrodes, settings: Settings, details: Details };

function Wearer({ device }) {
  const subjects = names(useList("/subjects"));
  const assign = (subject) =>
    change("PATCH", `/devices/${device.name}`, { subject }).then(
      () => toast(`${device.name} is now on ${subject ?? "nobody"}`),
      (problem) => toast(problem.message, "bad"),
    );
  return html`
    <div class="inline">
      <${Field} name="subject" label="Subject" options=${subjects} blank="Nobody" value=${device.subject}
        onChange=${assign} disabled=${!!useRefusal("operator")} />
    </div>
  `;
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
  const description = useResource(device?.online ? `/devices/${name}/description` : null, 10_000).data;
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
