// What is on every operator's page: the way around, Stop all, and whatever is armed or wrong.
import { timeOfDay } from "../core/format.js";
import { connected } from "../core/live.js";
import { post, useList, useResource } from "../core/resources.js";
import { signOut, user } from "../core/session.js";
import { stopAll, stopWarning } from "../core/stop.js";
import { theme, toggleTheme } from "../core/theme.js";
import { token } from "../core/token.js";
import { html, useCell, useEffect, useLayoutEffect, useRef } from "../core/ui.js";
import { Badge, Button, Empty, Table } from "../parts/basics.js";
import { Countdown, Elapsed } from "../parts/clocks.js";
import { openDialog } from "../parts/dialog.js";
import { Icon } from "../parts/icon.js";
import { toast } from "../parts/toasts.js";

const SECTIONS = { room: "Room", devices: "Devices", loops: "Loops", recordings: "Recordings", cue: "Cue" };

/** An arming that ends by itself would otherwise only vanish from the strip. */
function useLapseNotices(outputs) {
  const before = useRef([]);
  useEffect(() => {
    const lapsed = outputs.filter(
      ({ name, armed, reason }) => !armed && before.current.includes(name) && !reason?.endsWith("by request"),
    );
    for (const { name, reason } of lapsed) toast(`${name} is disarmed: ${reason}`, "bad");
    before.current = outputs.filter(({ armed }) => armed).map(({ name }) => name);
  }, [outputs]);
}

function Armed() {
  const { data = [], atMs } = useResource("/stimulators");
  useLapseNotices(data);
  const online = useCell(connected);
  const armed = data.filter((each) => each.armed);
  if (!armed.length) return null;
  return html`
    <section class="strip armed" aria-label="Armed outputs">
      <strong><${Icon} name="bolt" />${online ? "Armed" : "Armed when last heard"}</strong>
      ${armed.map(
        ({ name, subject, remaining_s }) => html`
        <span class="armed-output" key=${name}>
          <a href="#/loops">${name}</a>${subject && ` on ${subject}`}
          <span class="stale"><${Countdown} seconds=${remaining_s} atMs=${atMs} /> left</span>
          <${Button} kind="small" label="Disarm ${name}" onClick=${() => post(`/stimulators/${name}/disarm`)}>Disarm<//>
        </span>
      `,
      )}
    </section>
  `;
}

function RecordingNow() {
  const { data = [], atMs } = useResource("/recordings", 2000);
  const running = data.findLast((each) => each.state === "recording");
  return (
    running &&
    html`
    <a class="stale" href="#/room" title="Recording ${running.name}">
      <${Badge} tone="live">REC <${Elapsed} seconds=${running.duration_s} atMs=${atMs} /><//>
    </a>
  `
  );
}

function Alerts() {
  const alerts = useList("/alerts", 5000).toReversed();
  if (!alerts.length)
    return html`<${Empty} icon="check" title="No alerts">Faults of devices, rules and the disk are listed here.<//>`;
  return html`
    <${Table} headings=${["Time", "What happened"]}>
      ${alerts.map((each) => html`<tr><td class="clock">${timeOfDay(each.time_ns)}</td><td class="prose">${each.detail}</td></tr>`)}
    <//>
  `;
}

const Account = ({ who }) => html`
  <p>Signed in as <strong>${who.name}</strong>: ${who.role}${who.role === "operator" && (who.may_arm ? ", may arm" : ", may not arm")}.</p>
  <div class="form-buttons"><${Button} onClick=${signOut}>Sign out<//></div>
`;

/** Dialogs and focused fields keep clear of the bar, which grows with each strip. */
function useHeightInStyles() {
  const top = useRef(null);
  useLayoutEffect(() => {
    const observer = new ResizeObserver(([{ target }]) =>
      document.documentElement.style.setProperty("--top", `${target.offsetHeight}px`),
    );
    observer.observe(top.current);
    return () => observer.disconnect();
  }, []);
  return top;
}

export function TopBar({ section }) {
  const [online, who, warning] = [useCell(connected), useCell(user), useCell(stopWarning)];
  const dark = useCell(theme) === "dark";
  const { study, broker_error } = useResource("/status", 2000).data ?? {};
  return html`
    <header class="top" ref=${useHeightInStyles()}>
      <div class="bar">
        <a class="brand" href="#/room"><img src="console/icon.svg" alt="" /><b>bodybus</b><span>${study}</span></a>
        <nav aria-label="Views">
          ${Object.entries(SECTIONS).map(([key, text]) => html`<a href="#/${key}" aria-current=${key === section ? "page" : null}>${text}</a>`)}
        </nav>
        <div class="actions">
          <${RecordingNow} />
          ${
            who &&
            token.get() &&
            html`
            <${Button} kind="quiet account" onClick=${() => openDialog("Account", html`<${Account} who=${who} />`)}>
              ${who.role === "viewer" ? "View only" : who.name}
            <//>
          `
          }
          <${Button} kind="quiet" icon="bell" label="Alerts" onClick=${() => openDialog("Alerts", html`<${Alerts} />`, "large")} />
          <${Button} kind="quiet" icon=${dark ? "sun" : "moon"} label=${dark ? "Light theme" : "Dark theme"} onClick=${toggleTheme} />
          <button type="button" class="button stop-all" aria-keyshortcuts="Escape" title="Stop and disarm every output" onClick=${stopAll}>
            <${Icon} name="stop" />Stop all<kbd aria-hidden="true">Esc</kbd>
          </button>
        </div>
      </div>
      ${
        online === false &&
        html`
        <p class="strip bad" role="alert">
          <strong><${Icon} name="warning" />Connection lost</strong> What is grey is out of date. Reconnecting…
        </p>
      `
      }
      ${
        online &&
        broker_error &&
        html`
        <p class="strip bad" role="alert"><strong><${Icon} name="warning" />The gateway cannot reach its broker</strong> ${broker_error}</p>
      `
      }
      ${
        warning &&
        html`
        <p class="strip bad" role="alert">
          <strong><${Icon} name="warning" />${warning}</strong>
          <${Button} kind="small" onClick=${() => stopWarning.set(null)}>Dismiss<//>
        </p>
      `
      }
      <${Armed} />
    </header>
  `;
}
