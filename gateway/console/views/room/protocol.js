// The protocol's clock and its controls; starting one, and writing one.
import { invalid } from "../../core/api.js";
import { given, names } from "../../core/data.js";
import { clock } from "../../core/format.js";
import { post, useList, useResource } from "../../core/resources.js";
import { html } from "../../core/ui.js";
import { Badge, Button } from "../../parts/basics.js";
import { Countdown, Elapsed } from "../../parts/clocks.js";
import { DialogForm, openDialog } from "../../parts/dialog.js";
import { binder, Field, useDraft } from "../../parts/form.js";

export const useProtocols = () => useList("/protocols", 5000);

export function useRuns(recording) {
  const { data = [], atMs } = useResource(recording ? `/recordings/${recording.id}/protocol` : null);
  return { runs: data.filter(({ state }) => state !== "finished"), atMs };
}

function Phases({ phases, prefix, onChange }) {
  const row = (phase, at) => {
    const bind = binder(phase, (next) => onChange(phases.with(at, next)), `${prefix}${at}.`);
    return html`
      <div class="phase-row">
        <${Field} bare label="Name of phase ${at + 1}" placeholder="Phase" ...${bind("label")} />
        <${Field} bare label="Seconds of phase ${at + 1}" placeholder="Seconds" type="number" ...${bind("for_s")} />
        <${Field} bare label="Instruction of phase ${at + 1}" placeholder="Instruction" ...${bind("cue")} />
        <${Button} kind="quiet" icon="trash" label="Remove phase ${at + 1}" disabled=${phases.length === 1} onClick=${() => onChange(phases.toSpliced(at, 1))} />
      </div>
    `;
  };
  return html`${phases.map(row)}<div><${Button} kind="quiet small" icon="plus" onClick=${() => onChange([...phases, {}])}>Add a phase<//></div>`;
}

function StartProtocol({ recording }) {
  const protocols = useProtocols();
  const subjects = names(useList("/subjects")).filter((name) => recording.subjects?.includes(name) ?? true);
  const [draft, bind, setDraft] = useDraft({ phases: [{}, {}] });
  const existing = "protocol" in draft ? draft.protocol : protocols[0]?.name;
  const create = async () => {
    draft.phases.forEach(({ label, for_s }, at) => {
      if (!label) throw invalid(`phases.${at}.label`, "name it");
      if (!(for_s > 0)) throw invalid(`phases.${at}.for_s`, "give its length");
    });
    const phases = draft.phases.map(given);
    const steps = (draft.repeat ?? 1) === 1 ? phases : [{ repeat: draft.repeat, phases }];
    const { name } = await post("/protocols", { name: draft.name ?? "", phases: steps });
    setDraft({ ...draft, protocol: name });
    return name;
  };
  const start = async () =>
    post(`/recordings/${recording.id}/protocol`, given({ name: existing ?? (await create()), subject: draft.subject }));
  return html`
    <${DialogForm} submit="Start protocol" icon="play" onSubmit=${start}>
      <div class="fields pair">
        <${Field} label="Protocol" options=${names(protocols)} blank="A new one…" ...${bind("protocol")} value=${existing} />
        <${Field} label="For" options=${subjects} blank="Everybody" ...${bind("subject")} />
        ${
          !existing &&
          html`
          <${Field} label="Name" placeholder="intervals" ...${bind("name")} />
          <${Field} label="Times through" type="number" placeholder="1" ...${bind("repeat")} />
        `
        }
      </div>
      ${!existing && html`<${Phases} phases=${draft.phases} prefix="phases." onChange=${(phases) => setDraft({ ...draft, phases })} />`}
    <//>
  `;
}

function Run({ id, run, atMs }) {
  const paused = run.state === "paused";
  const button = (verb, icon, label) => html`
    <${Button} icon=${icon} label=${label} needs="operator" onClick=${() => post(`/recordings/${id}/protocol/${verb}`, given({ subject: run.subject }))} />
  `;
  return html`
    <div class="run">
      <div class="timer grow">
        <span class="muted">
          ${run.protocol}${run.subject && ` for ${run.subject}`} · phase ${run.number} of ${run.of} · ${clock(Math.ceil(run.total_remaining_s))} to go
          ${paused && html` <${Badge} tone="warn" icon="pause">Paused<//>`}
        </span>
        <b class="stale row between"><span class="phase-name">${run.phase}</span><${Countdown} seconds=${run.remaining_s} atMs=${atMs} paused=${paused} /></b>
        <progress class="stale" max=${run.elapsed_s + run.remaining_s} value=${run.elapsed_s} aria-label="Progress of the phase" />
      </div>
      <div class="timer next"><span class="muted">Next</span><b class="stale phase-name">${run.next ?? "End"}</b></div>
      <div class="joined">
        ${paused ? button("resume", "play", "Resume protocol") : button("pause", "pause", "Pause protocol")}
        ${button("skip", "skip", "Skip phase")}${button("end", "close", "End protocol")}
      </div>
    </div>
  `;
}

export function ProtocolPanel({ recording, atMs }) {
  const running = useRuns(recording);
  if (running.runs.length) {
    return html`<div class="runs">${running.runs.map((run) => html`<${Run} key=${run.subject} id=${recording.id} run=${run} atMs=${running.atMs} />`)}</div>`;
  }
  const phase = recording.phases.find(({ subject }) => !subject);
  const start = () => openDialog("Run a protocol", html`<${StartProtocol} recording=${recording} />`);
  return html`
    <div class="runs"><div class="run">
      <div class="timer grow">
        <span class="muted">Phase</span>
        ${
          phase
            ? html`<b class="stale row"><span class="phase-name">${phase.label}</span>
              <span class="muted"><${Elapsed} seconds=${recording.duration_s - phase.time_s} atMs=${atMs} /></span></b>`
            : html`<b class="muted">None yet</b>`
        }
      </div>
      <${Button} icon="play" needs="operator" onClick=${start}>Run a protocol…<//>
    </div></div>
  `;
}
