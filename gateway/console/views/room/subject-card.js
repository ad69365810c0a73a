// One subject. Trouble adds a band with words, to be seen from across the room.
import { named } from "../../core/data.js";
import { NONE } from "../../core/format.js";
import { channelsInUse, numbered, troubles } from "../../core/health.js";
import { useList } from "../../core/resources.js";
import { html, useEffect, useState } from "../../core/ui.js";
import { Badge, Button } from "../../parts/basics.js";
import { battery, Contact, LinkBadge, loss, useQuality } from "../../parts/device-badges.js";
import { Icon } from "../../parts/icon.js";
import { Traces } from "../../plots/traces.js";
import { editSubject } from "../device/subject.js";
import { editFeature } from "../loops/features.js";

const LANES = 3;
const [TRACES_PX, CAPTION_PX, GAP_PX, TROUBLE_PX] = [264, 27, 10, 57];
const ZONES = ["Rest", "Very light", "Light", "Moderate", "Hard", "Maximum"];

function Heart({ subject, figures, devices }) {
  const { heart_bpm = null, heart_source, zone = null } = figures ?? {};
  const beats = useList("/features", 2000).some((each) => each.subject === subject.name && each.detector === "beats");
  const reported = devices.some(({ streams }) =>
    Object.values(streams).some(({ channels }) => channels[0].unit === "bpm"),
  );
  if (heart_bpm === null && !heart_source && !beats && !reported) {
    const leads = devices.flatMap(({ name, streams }) =>
      (streams.exg ? channelsInUse(streams.exg) : []).map(({ type, number }) => ({
        type,
        source: `${name}/exg`,
        channel: number,
      })),
    );
    const lead = leads.find(({ type }) => type === "ecg") ?? leads.find(({ type }) => type === "misc");
    return (
      lead &&
      html`<${Button} kind="quiet small" icon="heart" needs="operator" onClick=${() => editFeature({ preset: lead })}>Track heart rate<//>`
    );
  }
  return html`
    <div class="heart stale">
      ${
        zone !== null &&
        html`
        <div class="zone zone-${zone}">
          <span class="steps" aria-hidden="true">${[1, 2, 3, 4, 5].map((step) => html`<i class=${step <= zone ? "on" : ""} />`)}</span>
          <span>${zone ? `Zone ${zone} · ` : ""}${ZONES[zone]}</span>
        </div>
      `
      }
      ${
        zone === null &&
        heart_bpm !== null &&
        html`
        <${Button} kind="quiet small" needs="operator" onClick=${() => editSubject(subject)}>Set age for zones<//>
      `
      }
      <p class="bpm"><${Icon} name="heart" /><b>${heart_bpm === null ? NONE : Math.round(heart_bpm)}</b><span>bpm</span></p>
    </div>
  `;
}

/** The stream and the channels that stand for a device, or null where it has no regular stream. */
function shownOf(device, everyChannel) {
  const regular = Object.entries(device.streams).filter(([, stream]) => stream.rate_hz > 0);
  const [name, stream] = regular.find(([key]) => key === "exg") ?? regular[0] ?? [];
  if (!stream) return null;
  const lanes = everyChannel ? numbered(stream) : channelsInUse(stream).slice(0, LANES);
  return { device, name, lanes, rateHz: stream.rate_hz };
}

/** The traces give up their room to a trouble band, so that the cards around do not move. */
function Signals({ devices, everyChannel, quality, troubled }) {
  const shown = devices.map((device) => shownOf(device, everyChannel)).filter(Boolean);
  const captioned = shown.length > 1;
  const room = TRACES_PX - (troubled ? TROUBLE_PX : 0) - (captioned ? shown.length * CAPTION_PX - GAP_PX : 0);
  const laneHeight = Math.max(everyChannel ? 20 : 30, Math.floor(room / shown.flatMap(({ lanes }) => lanes).length));
  return shown.map(
    ({ device, name, lanes, rateHz }) => html`
    <figure key=${device.name}>
      ${captioned && html`<figcaption class="hint">${device.name}</figcaption>`}
      <${Traces} source="${device.name}/${name}" rateHz=${rateHz} lanes=${lanes} windowS=${5} laneHeight=${laneHeight}
        filters=${name === "exg" && rateHz > 2 ? { high_pass_hz: 0.5 } : {}} quality=${name === "exg" ? quality[device.name] : null} />
    </figure>
  `,
  );
}

/** Polls one device's signal quality for the card. */
function QualityOf({ device, onChange }) {
  const quality = useQuality(device);
  useEffect(() => onChange(quality), [quality]);
  return null;
}

export function SubjectCard({ subject, devices, outputs, figures, everyChannel }) {
  const [quality, setQuality] = useState({});
  const wrong = devices.flatMap((device) => troubles(device, quality[device.name]));
  const tone = wrong.some((each) => each.tone === "bad") ? "bad" : wrong.length ? "warn" : "";
  const row = (device) => html`
    <tr key=${device.name}>
      <th scope="row"><a href="#/devices/${device.name}">${device.name}</a></th>
      <td>${named(outputs, device.name)?.armed ? html`<${Badge} tone="armed">Armed<//>` : html`<${LinkBadge} device=${device} />`}</td>
      <td><${Contact} device=${device} quality=${quality[device.name]} /></td>
      <td class="number">${battery(device)}</td>
      <td class="number">${loss(device)}</td>
    </tr>
  `;
  return html`
    <section class="card subject ${tone}" aria-label=${subject.name ? `Subject ${subject.name}` : "Not on a subject"}>
      ${devices.map(
        (device) => html`
        <${QualityOf} key=${device.name} device=${device} onChange=${(now) => setQuality((old) => ({ ...old, [device.name]: now }))} />
      `,
      )}
      <header>
        <div class="who">
          <h3>${subject.name ?? "Not on a subject"}</h3>
          <p class="muted">${subject.label} ${subject.phase && html`<${Badge} icon="flag">${subject.phase.label}<//>`}</p>
        </div>
        ${subject.name && html`<${Heart} subject=${subject} figures=${figures} devices=${devices} />`}
      </header>
      ${
        wrong.length > 0 &&
        html`
        <div class="trouble stale" role="status"><${Icon} name="warning" /><div>${wrong.map(({ text }) => html`<p>${text}</p>`)}</div></div>
      `
      }
      <${Signals} devices=${devices} everyChannel=${everyChannel} quality=${quality} troubled=${wrong.length > 0} />
      ${
        devices.length
          ? html`
            <div class="scroller worn stale">
              <table>
                <thead><tr><th>Device</th><th>Link</th><th>Contact</th><th class="number">Battery</th><th class="number">Loss</th></tr></thead>
                <tbody>${devices.map(row)}</tbody>
              </table>
            </div>
          `
          : html`<p class="muted">Wears nothing. Open one of the <a href="#/devices">devices</a> and choose ${subject.name} as its subject.</p>`
      }
    </section>
  `;
}
