// The subject's own screen: the phase, its instruction, and the time left.
import { named, names } from "../core/data.js";
import { sentence } from "../core/format.js";
import { connected } from "../core/live.js";
import { useList } from "../core/resources.js";
import { go } from "../core/route.js";
import { stopAll, stopWarning } from "../core/stop.js";
import { html, useCell, useEffect } from "../core/ui.js";
import { Badge, Button } from "../parts/basics.js";
import { Countdown } from "../parts/clocks.js";
import { Field } from "../parts/form.js";
import { Icon } from "../parts/icon.js";
import { useRuns } from "./room/protocol.js";

const BREAKS = {
  "(paused)": { label: "Paused", cue: "Please wait." },
  "(finished)": { label: "Finished", cue: "Thank you." },
};
const WAITING = { label: "Please wait", cue: "The next phase will appear here." };
const LOST = { label: "Connection lost", cue: "Please wait. Reconnecting…" };

/** Nobody touches this screen, so it would go dark. Browsers allow this only on localhost and over HTTPS. */
function useScreenAwake() {
  useEffect(() => {
    const lock = navigator.wakeLock?.request().catch(() => null);
    return () => lock?.then((held) => held?.release());
  }, []);
}

export function Cue({ subject }) {
  const online = useCell(connected) !== false;
  const warning = useCell(stopWarning);
  const subjects = useList("/subjects");
  const armed = useList("/stimulators").filter((each) => each.armed && (!subject || each.subject === subject));
  const covers = (each) => each.state === "recording" && (!subject || (each.subjects?.includes(subject) ?? true));
  const recording = useList("/recordings", 2000).findLast(covers);
  const { runs, atMs } = useRuns(recording);
  useScreenAwake();

  const run = runs.find((each) => each.subject === subject) ?? runs.find((each) => !each.subject);
  const phase = subject ? named(subjects, subject)?.phase : recording?.phases.find((each) => !each.subject);
  const { label, cue } = online ? (BREAKS[phase?.label] ?? phase ?? WAITING) : LOST;
  const timed = online && run?.state === "running" && run.phase === phase?.label;
  const fullScreen = () =>
    void (document.fullscreenElement ? document.exitFullscreen() : document.documentElement.requestFullscreen());
  return html`
    <main class="cue">
      <header class="row between">
        <a class="button quiet" href="#/room"><${Icon} name="back" />Room</a>
        <div class="actions">
          ${warning && html`<${Badge} tone="bad">${warning}<//>`}
          ${
            armed.length > 0 &&
            html`
            <${Badge} tone="armed">Armed: ${names(armed).join(", ")}<//>
            <button type="button" class="button stop-all" onClick=${stopAll}><${Icon} name="stop" />Stop all</button>
          `
          }
          <${Field} bare label="Whose cues" options=${names(subjects)} blank="Everybody" value=${subject} onChange=${(name) => go(name ? `/cue/${name}` : "/cue")} />
          ${document.fullscreenEnabled && html`<${Button} kind="quiet" icon="expand" label="Full screen" onClick=${fullScreen} />`}
        </div>
      </header>
      <div class="words">
        <div aria-live="assertive"><h1>${sentence(label)}</h1><p class=${cue?.length > 120 ? "long" : ""}>${cue}</p></div>
        ${timed && html`<b><${Countdown} seconds=${run.remaining_s} atMs=${atMs} /></b>`}
      </div>
      <footer>
        ${
          timed &&
          html`
          <p>${run.next ? `Next: ${run.next}` : "This is the last phase"}</p>
          <progress max=${run.elapsed_s + run.remaining_s} value=${run.elapsed_s} aria-label="Progress of the phase" />
        `
        }
      </footer>
    </main>
  `;
}
