// Recording: starting and stopping, phases, and markers by key.
import { invalid, request } from "../../core/api.js";
import { given, names } from "../../core/data.js";
import { clock, freeName, plural, sentence } from "../../core/format.js";
import { post, useResource } from "../../core/resources.js";
import { useRefusal } from "../../core/session.js";
import { html, useEffect, usePreference, useState } from "../../core/ui.js";
import { Badge, Button, Notice, Waiting } from "../../parts/basics.js";
import { Elapsed } from "../../parts/clocks.js";
import { confirm, dialog, DialogForm, openDialog } from "../../parts/dialog.js";
import { Field, Form, useDraft } from "../../parts/form.js";
import { toast } from "../../parts/toasts.js";
import { ProtocolPanel, useProtocols } from "./protocol.js";

const USUAL_MARKERS = ["event", "artefact", "note"];
const KEYS = [1, 2, 3, 4, 5, 6, 7, 8, 9];

function Checks({ subjects }) {
  const { data, problem } = useResource(`/checks${subjects?.length ? `?subjects=${subjects.join(",")}` : ""}`, 2000);
  if (!data) return html`<${Waiting} problem=${problem}>Checking the devices…<//>`;
  const failed = data.checks.filter(({ ok }) => !ok);
  if (!failed.length)
    return html`<${Notice} tone="good">Ready: ${plural(data.checks.length, "check")} of link, contact, clock, battery and disk passed.<//>`;
  return html`
    <${Notice} tone="warn">
      ${failed.map(({ device, check, detail }) => html`<p><b>${sentence(check)}${device && ` of ${device}`}</b>: ${detail}</p>`)}
      <p>You can record all the same.</p>
    <//>
  `;
}

function Start({ subjects, recordings }) {
  const protocols = useProtocols();
  const [draft, bind] = useDraft({});
  const [left, setLeft] = useState([]);
  const chosen = left.length ? names(subjects).filter((name) => !left.includes(name)) : null;
  const name = draft.name ?? freeName("session", recordings);
  const start = async () => {
    if (chosen?.length === 0) throw invalid("subjects", "choose at least one");
    const { id } = await post("/recordings", given({ name, label: draft.label, subjects: chosen }));
    if (!draft.protocol) return;
    await post(`/recordings/${id}/protocol`, { name: draft.protocol }).catch((problem) =>
      toast(`Recording, but the protocol did not start: ${problem.message}`, "bad"),
    );
  };
  return html`
    <${DialogForm} submit="Start recording" icon="record" onSubmit=${start}>
      <div class="fields">
        <${Field} label="Name" placeholder=${name} ...${bind("name")} />
        <${Field} label="Protocol" options=${names(protocols)} blank="None: phases by hand" ...${bind("protocol")} />
        <${Field} wide label="Note" placeholder="Optional" ...${bind("label")} />
      </div>
      ${
        subjects.length > 1 &&
        html`
        <div class="row" role="group" aria-label="Subjects">
          ${names(subjects).map(
            (each) => html`
            <${Field} type="check" label=${each} value=${!left.includes(each)}
              onChange=${(on) => setLeft(on ? left.filter((other) => other !== each) : [...left, each])} />
          `,
          )}
        </div>
      `
      }
      <${Checks} subjects=${chosen} />
    <//>
  `;
}

function MarkerLabels({ labels, onSave }) {
  const [draft, bind] = useDraft({ ...labels });
  return html`
    <${DialogForm} submit="Save keys" onSubmit=${() => onSave(KEYS.map((_, at) => draft[at] ?? null))}>
      <div class="fields narrow">${KEYS.map((key, at) => html`<${Field} label="Key ${key}" maxlength="256" ...${bind(at)} />`)}</div>
    <//>
  `;
}

const isTyping = ({ target }) => target.matches?.("input:not([type=checkbox]), select, textarea");

function Markers({ id }) {
  const [labels, setLabels] = usePreference("markers", USUAL_MARKERS);
  const refusal = useRefusal("operator");
  const mark = (label) =>
    request("POST", `/recordings/${id}/markers`, { label }).then(
      ({ time_s }) => toast(`Marked “${label}” at ${clock(time_s)}`),
      (problem) => toast(`“${label}” was not marked. ${sentence(problem.message)}`, "bad"),
    );
  useEffect(() => {
    const pressed = (event) => {
      const label = labels[KEYS.indexOf(Number(event.key))];
      const otherwiseMeant =
        event.repeat || event.ctrlKey || event.metaKey || event.altKey || dialog.value || isTyping(event);
      if (label && !refusal && !otherwiseMeant) mark(label);
    };
    addEventListener("keydown", pressed);
    return () => removeEventListener("keydown", pressed);
  }, [id, labels, refusal]);
  const edit = () => openDialog("Marker keys", html`<${MarkerLabels} labels=${labels} onSave=${setLabels} />`);
  return html`
    <div class="row" role="group" aria-label="Markers">
      <span class="muted">Mark</span>
      ${labels.map(
        (label, at) =>
          label &&
          html`
        <${Button} needs="operator" aria-keyshortcuts=${KEYS[at]} onClick=${() => void mark(label)}><kbd>${KEYS[at]}</kbd>${label}<//>
      `,
      )}
      <${Button} kind="quiet" icon="edit" label="Edit marker keys" needs="operator" onClick=${edit} />
    </div>
  `;
}

function NewPhase({ id }) {
  const [draft, bind, setDraft] = useDraft({});
  const begin = async () => {
    if (!draft.label) throw invalid("label", "name the phase");
    await post(`/recordings/${id}/phases`, given(draft));
    setDraft((now) => (now === draft ? {} : now));
    // So that the number keys mark again.
    document.querySelector("main").focus({ preventScroll: true });
  };
  return html`
    <${Form} kind="one-line" submit="Begin phase" submitKind="" onSubmit=${begin}>
      <${Field} bare label="Phase" placeholder="Phase" ...${bind("label")} />
      <${Field} bare label="Instruction" placeholder="Instruction for the subject" ...${bind("cue")} />
    <//>
  `;
}

function Running({ recording, atMs }) {
  const { id, name, duration_s, subjects } = recording;
  const stop = () =>
    confirm(
      `End the recording ${name}?`,
      "It waits a moment for samples that are still on their way.",
      "End recording",
      async () => {
        await post(`/recordings/${id}/stop`);
        toast(`${name} is saved: see Recordings`);
      },
    );
  return html`
    <section class="card session" aria-label="Recording ${name}">
      <div class="timers">
        <div class="timer">
          <span class="row"><${Badge} tone="live">Recording<//><a href="#/recordings/${id}">${name}</a></span>
          <b class="stale"><${Elapsed} seconds=${duration_s} atMs=${atMs} /></b>
          ${subjects && html`<span class="muted">${subjects.join(", ")}</span>`}
        </div>
        <${ProtocolPanel} recording=${recording} atMs=${atMs} />
        <${Button} icon="square" needs="operator" onClick=${stop}>End recording<//>
      </div>
      <footer class="row between"><${Markers} id=${id} /><${NewPhase} id=${id} /></footer>
    </section>
  `;
}

export function Session({ subjects }) {
  const { data: recordings, atMs } = useResource("/recordings", 2000);
  const [chosen, setChosen] = useState(null);
  if (!recordings) return null;
  const running = recordings.filter(({ state }) => state === "recording");
  // One at a time, so that a marker key has one meaning.
  const shown = running.find(({ id }) => id === chosen) ?? running.at(-1);
  if (shown) {
    const options = running.map(({ id, name }) => [id, name]);
    return html`
      ${
        running.length > 1 &&
        html`
        <div class="row inline"><${Field} label="${running.length} recordings are running. Control" options=${options} value=${shown.id} onChange=${setChosen} /></div>
      `
      }
      <${Running} key=${shown.id} recording=${shown} atMs=${atMs} />
    `;
  }
  const last = recordings.at(-1);
  const start = () => openDialog("New recording", html`<${Start} subjects=${subjects} recordings=${recordings} />`);
  return html`
    <section class="card session idle" aria-label="Recording">
      <${Button} kind="primary large" icon="record" needs="operator" onClick=${start}>Record…<//>
      <div><b>Not recording</b><p class="muted">Signals are shown, but nothing is kept.</p></div>
      ${last && html`<a class="last" href="#/recordings/${last.id}">Last recording: ${last.name}</a>`}
    </section>
  `;
}
