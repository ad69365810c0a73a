// The room: the session's controls, and a card for each subject.
import { useList, useResource } from "../../core/resources.js";
import { html, usePreference } from "../../core/ui.js";
import { Button, Card, Empty, Waiting } from "../../parts/basics.js";
import { Field } from "../../parts/form.js";
import { addDevice } from "../device/add.js";
import { Session } from "./session.js";
import { SubjectCard } from "./subject-card.js";

export function Room() {
  const { data: devices, problem } = useResource("/devices");
  const [subjects, outputs] = [useList("/subjects"), useList("/stimulators")];
  const figures = useResource("/aggregate").data?.subjects ?? [];
  const [everyChannel, setEveryChannel] = usePreference("room.every-channel", false);
  if (!devices) return html`<${Waiting} problem=${problem} />`;
  if (!devices.length) {
    const add = html`
      <div class="actions">
        <${Button} kind="primary" icon="plus" needs="operator" onClick=${() => addDevice()}>Add device<//>
        <a class="button" href="#/devices">Look for devices</a>
      </div>
    `;
    return html`
      <h1 class="unseen">Room</h1>
      <${Card}><${Empty} title="The room is empty" action=${add}>
        Add a device and say who wears it, and their signals appear here. With no hardware at hand, add an emulated one.
      <//><//>
    `;
  }
  const wearers = devices.some(({ subject }) => !subject) ? [...subjects, { name: null }] : subjects;
  return html`
    <h1 class="unseen">Room</h1>
    <${Session} subjects=${subjects} />
    <div class="row between">
      <h2 class="eyebrow">Subjects</h2>
      <${Field} type="check" label="Show every channel" value=${everyChannel} onChange=${setEveryChannel} />
    </div>
    <div class="room">
      ${wearers.map(
        (subject) => html`
        <${SubjectCard} key=${subject.name ?? ""} subject=${subject} everyChannel=${everyChannel} outputs=${outputs}
          devices=${devices.filter((each) => each.subject === subject.name)}
          figures=${figures.find((each) => each.subject === subject.name)} />
      `,
      )}
    </div>
  `;
}
