import { clock, dateAndTime } from "../../core/format.js";
import { useResource } from "../../core/resources.js";
import { html } from "../../core/ui.js";
import { Badge, Card, Empty, PageHead, Table, Waiting } from "../../parts/basics.js";

export function State({ recording: { state, complete } }) {
  if (state === "recording") return html`<${Badge} tone="live">Recording<//>`;
  return complete ? html`<${Badge} tone="good">Complete<//>` : html`<${Badge} tone="warn">Samples still owed<//>`;
}

const row = (each) => html`
  <tr key=${each.id}>
    <th scope="row" class="prose"><a href="#/recordings/${each.id}">${each.name}</a> <span class="muted">${each.label}</span></th>
    <td>${dateAndTime(each.started_at)}</td>
    <td class="prose">${each.subjects?.join(", ") ?? "Everybody"}</td>
    <td class="number stale">${clock(each.duration_s)}</td>
    <td class="stale"><${State} recording=${each} /></td>
  </tr>
`;

export function RecordingList() {
  const { data, problem } = useResource("/recordings", 2000);
  const toRoom = html`<a class="button primary" href="#/room">Go to the Room</a>`;
  const list = data?.length
    ? html`<${Table} headings=${["Recording", "Started", "Subjects", "#Length", "State"]}>${data.toReversed().map(row)}<//>`
    : html`<${Empty} icon="record" title="No recordings yet" action=${toRoom}>Press Record in the Room to make one.<//>`;
  return html`<${PageHead} title="Recordings" /><${Card}>${data ? list : html`<${Waiting} problem=${problem} />`}<//>`;
}
