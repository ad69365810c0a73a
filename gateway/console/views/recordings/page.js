// One recording: downloads, summary and integrity.
import { download } from "../../core/api.js";
import { bytes, clock, dateAndTime } from "../../core/format.js";
import { change, post, useResource } from "../../core/resources.js";
import { go } from "../../core/route.js";
import { html } from "../../core/ui.js";
import { Button, Card, Empty, Notice, PageHead, Waiting } from "../../parts/basics.js";
import { confirm } from "../../parts/dialog.js";
import { toast } from "../../parts/toasts.js";
import { Integrity } from "./integrity.js";
import { State } from "./list.js";
import { Summary } from "./summary.js";

const DOWNLOADS = [
  ["XDF", "export?format=xdf", ".xdf", "Every stream, in one file"],
  ["EDF", "export?format=edf", "-edf.zip", "For EEG and ECG viewers"],
  ["BIDS", "export?format=bids", "-bids.zip", "A data set to share"],
  ["CSV", "export?format=csv", "-csv.zip", "A table for each stream"],
  ["Features", "features.csv", "-features.csv", "A row for each second"],
  ["Report", "report", "-report.html", "One page, with plots"],
];

function Downloads({ id }) {
  const start = async (path, suffix) => {
    await download(`/recordings/${id}/${path}`, id + suffix);
    toast("Preparing the download: your browser will show it");
  };
  return html`
    <${Card} title="Download">
      <div class="downloads">
        ${DOWNLOADS.map(
          ([name, path, suffix, words]) => html`
          <${Button} icon="download" onClick=${() => start(path, suffix)}><span><b>${name}</b><span class="muted">${words}</span></span><//>
        `,
        )}
      </div>
    <//>
  `;
}

function Recording({ listed }) {
  const { id, name, label, started_at, duration_s, state, complete } = listed;
  const { data: details, problem } = useResource(`/recordings/${id}`, 5000);
  const remove = () =>
    confirm(
      `Delete ${name}?`,
      "Its samples are deleted from the disk. This cannot be undone.",
      "Delete recording",
      async () => {
        await change("DELETE", `/recordings/${id}`);
        go("/recordings");
      },
    );
  const stop = () =>
    confirm(`End the recording ${name}?`, "It cannot be carried on afterwards.", "End recording", () =>
      post(`/recordings/${id}/stop`),
    );
  const facts = [label, dateAndTime(started_at), clock(duration_s), details && bytes(details.bytes)]
    .filter(Boolean)
    .join(" · ");
  return html`
    <${PageHead} title=${name} back="#/recordings" detail=${html`<${State} recording=${listed} /> ${facts}`}>
      ${
        state === "recording"
          ? html`<${Button} icon="square" needs="operator" onClick=${stop}>End recording<//>`
          : html`<${Button} kind="quiet" icon="trash" needs="operator" onClick=${remove}>Delete<//>`
      }
    <//>
    ${details?.error && html`<${Notice}>The file cannot be written: ${details.error}<//>`}
    <${Downloads} id=${id} />
    <${Summary} id=${id} version="${state} ${complete}" running=${state === "recording"} />
    <${Card} title="Integrity">${details?.integrity ? html`<${Integrity} id=${id} report=${details.integrity} />` : html`<${Waiting} problem=${problem} />`}<//>
  `;
}

export function RecordingPage({ id }) {
  const { data, problem } = useResource("/recordings", 2000);
  const listed = data?.find((each) => each.id === id);
  if (!data) return html`<${Waiting} problem=${problem} />`;
  if (listed) return html`<${Recording} listed=${listed} />`;
  return html`<${Empty} title="There is no recording ${id}" action=${html`<a class="button" href="#/recordings">All recordings</a>`} />`;
}
