// A recording's figures by subject and phase: a plot for each, and the same numbers as a table.
import { get } from "../../core/api.js";
import { clock, number, sentence } from "../../core/format.js";
import { connected } from "../../core/live.js";
import { html, useCell, useEffect, useState } from "../../core/ui.js";
import { Button, Card, Notice, Table, Waiting } from "../../parts/basics.js";
import { PhaseLegend, PhasePlot } from "../../plots/phases.js";

const FIGURES = {
  heart_mean_bpm: ["Mean heart rate", "bpm"],
  heart_peak_bpm: ["Peak heart rate", "bpm"],
  heart_recovery_bpm: ["Heart-rate recovery", "bpm"],
  rmssd_ms: ["RMSSD", "ms"],
  sdnn_ms: ["SDNN", "ms"],
  emg_rms_uv: ["EMG level", "µV rms"],
  contractions: ["Contractions"],
  emg_median_hz: ["EMG median frequency", "Hz"],
  fatigue_hz_per_min: ["Fatigue", "Hz/min"],
  delta_uv2: ["Delta power", "µV²"],
  theta_uv2: ["Theta power", "µV²"],
  alpha_uv2: ["Alpha power", "µV²"],
  beta_uv2: ["Beta power", "µV²"],
  gamma_uv2: ["Gamma power", "µV²"],
  activity_g: ["Activity", "g"],
  cadence_per_min: ["Cadence", "per min"],
  good_share: ["Good data", "%", 100],
};
const PLOTS_AT_FIRST = 6;

const valueOf = (row, key) => (row?.[key] == null ? null : row[key] * (FIGURES[key][2] ?? 1));
const heading = (key) => FIGURES[key][0] + (FIGURES[key][1] ? ` (${FIGURES[key][1]})` : "");

function Figures({ summary: { subjects, phases, notes } }) {
  const [all, setAll] = useState(false);
  const rows = subjects.flatMap(({ subject, phases }) => phases.map((each) => ({ ...each, subject })));
  const keys = Object.keys(FIGURES).filter((key) => rows.some((row) => row[key] != null));
  const seriesOf = (key) =>
    subjects.map((each) =>
      phases.map((phase) =>
        valueOf(
          each.phases.find((row) => row.phase === phase),
          key,
        ),
      ),
    );
  const wearers = subjects.map(({ subject }) => subject ?? "nobody");
  return html`
    ${notes.map((text) => html`<${Notice} tone="plain">${sentence(text)}<//>`)}
    ${!keys.length && html`<p class="muted">There is nothing to sum up. Give channels a type (ECG, EMG or EEG) in their device's settings before recording.</p>`}
    ${
      keys.length > 0 &&
      html`
      <${PhaseLegend} names=${wearers} />
      <div class="plots">
        ${keys.slice(0, all ? undefined : PLOTS_AT_FIRST).map(
          (key) => html`
          <${PhasePlot} key=${key} title=${heading(key)} phases=${phases} series=${seriesOf(key)} />
        `,
        )}
      </div>
      ${keys.length > PLOTS_AT_FIRST && html`<div><${Button} kind="small" onClick=${() => setAll(!all)}>${all ? "Fewer plots" : `All ${keys.length} plots`}<//></div>`}
      <details class="more">
        <summary>As a table</summary>
        <${Table} headings=${["Subject", "Phase", "#Length", ...keys.map((key) => `#${heading(key)}`)]}>
          ${rows.map(
            (row) => html`
            <tr>
              <th scope="row">${row.subject}</th><td>${row.phase}</td><td class="number">${clock(row.duration_s)}</td>
              ${keys.map((key) => html`<td class="number">${number(valueOf(row, key))}</td>`)}
            </tr>
          `,
          )}
        <//>
      </details>
    `
    }
  `;
}

/** It reads the whole recording, so it is fetched only when `version` changes, or on request. */
export function Summary({ id, version, running }) {
  const [{ summary, problem }, setAnswer] = useState({});
  const [asked, setAsked] = useState(0);
  const online = useCell(connected);
  useEffect(() => {
    if (!online) return;
    const left = new AbortController();
    const keep = (answer) => left.signal.aborted || setAnswer(answer);
    get(`/recordings/${id}/summary`, { signal: left.signal }).then(
      (summary) => keep({ summary }),
      (problem) => keep({ problem }),
    );
    return () => left.abort();
  }, [id, version, asked, online]);
  const again = () => (setAnswer({}), setAsked(asked + 1));
  return html`
    <${Card} title="Summary by subject and phase" actions=${(running || problem) && html`<${Button} kind="small" onClick=${again}>${problem ? "Try again" : "Bring up to date"}<//>`}>
      ${summary ? html`<${Figures} summary=${summary} />` : html`<${Waiting} problem=${problem}>Reading the recording…<//>`}
    <//>
  `;
}
