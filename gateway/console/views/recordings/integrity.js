// What each stream received and lost, and where.
import { download } from "../../core/api.js";
import { lossShare, measure, NONE, number, plural } from "../../core/format.js";
import { html } from "../../core/ui.js";
import { Button, Notice, Table } from "../../parts/basics.js";

const LISTED_GAPS = 200;

function Verdict({ report }) {
  const { received, lost, pending, owed_by = [] } = report;
  return html`
    ${lost > 0 && html`<${Notice} tone="warn">${plural(lost, "sample")} lost (${lossShare(report)}), ${number(received)} received.<//>`}
    ${!lost && received > 0 && html`<${Notice} tone="good">No sample lost, ${number(received)} received.<//>`}
    ${!received && html`<${Notice} tone="warn">It holds no samples.<//>`}
    ${
      (pending > 0 || owed_by.length > 0) &&
      html`
      <${Notice} tone="warn">More samples are owed${owed_by.length > 0 && ` by ${owed_by.join(", ")}`}. They are added when they arrive.<//>
    `
    }
  `;
}

export function Integrity({ id, report }) {
  const streams = Object.entries(report.streams);
  const gaps = streams
    .flatMap(([name, each]) => each.gaps.map((gap) => ({ name, ...gap })))
    .sort((a, b) => a.time_s - b.time_s);
  const gapCount = streams.reduce((count, [, each]) => count + each.gap_count, 0);
  const row = ([name, each]) => html`
    <tr key=${name}>
      <th scope="row">${name}</th>
      <td>${each.subjects.join(", ") || NONE}</td>
      <td class="number">${each.rate_hz ? `${each.true_rate_hz.toFixed(2)} Hz` : "Irregular"}</td>
      <td class="number">${measure(each.clock_error_ms, "ms")}</td>
      ${["received", "resent", "lost", "gap_count"].map((key) => html`<td class="number">${number(each[key])}</td>`)}
      <td class="number">
        <${Button} kind="quiet small" icon="download" label="Download ${name} as CSV"
          onClick=${() => download(`/recordings/${id}/streams/${name}.csv`, `${id}-${name.replace("/", "-")}.csv`)} />
      </td>
    </tr>
  `;
  return html`
    <${Verdict} report=${report} />
    ${
      streams.length > 0 &&
      html`
      <${Table} headings=${["Stream", "Subject", "#Rate", "#Clock error", "#Received", "#Resent", "#Lost", "#Gaps", "#CSV"]}>${streams.map(row)}<//>
    `
    }
    ${
      gaps.length > 0 &&
      html`
      <details class="more">
        <summary>${gapCount > LISTED_GAPS ? `The first of ${plural(gapCount, "gap")}` : plural(gapCount, "gap")}</summary>
        <${Table} kind="tall" headings=${["#Time", "Stream", "#Samples", "Lost at"]}>
          ${gaps.slice(0, LISTED_GAPS).map(
            ({ name, time_s, count, place, estimated }) => html`
            <tr><td class="number">${time_s.toFixed(3)} s</td><td>${name}</td><td class="number">${estimated && "about "}${number(count)}</td><td>${place}</td></tr>
          `,
          )}
        <//>
      </details>
    `
    }
  `;
}
