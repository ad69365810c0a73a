// Chooses the view, and puts the shell around it.
import { signInNeeded } from "./core/api.js";
import { connected, onEvents, stayConnected } from "./core/live.js";
import { refresh } from "./core/resources.js";
import { route } from "./core/route.js";
import { user } from "./core/session.js";
import { html, render, useCell, useErrorBoundary, useLayoutEffect, useRef } from "./core/ui.js";
import { Notice, Waiting } from "./parts/basics.js";
import { dialog, DialogHost } from "./parts/dialog.js";
import { toast, Toasts } from "./parts/toasts.js";
import { Cue } from "./views/cue.js";
import { DeviceList } from "./views/device/list.js";
import { DevicePage } from "./views/device/page.js";
import { Loops } from "./views/loops/page.js";
import { RuleEditor } from "./views/loops/rule-editor.js";
import { RecordingList } from "./views/recordings/list.js";
import { RecordingPage } from "./views/recordings/page.js";
import { Room } from "./views/room/page.js";
import { TopBar } from "./views/shell.js";
import { SignIn } from "./views/sign-in.js";

const OUTDATED_BY = {
  arming: ["/stimulators"],
  stop: ["/stimulators"],
  online: ["/devices"],
  offline: ["/devices"],
  recording: ["/recordings"],
  phase: ["/recordings", "/subjects"],
  protocol: ["/recordings"],
  alert: ["/alerts"],
};

function viewFor([section, name, detail]) {
  if (section === "devices") return name ? html`<${DevicePage} name=${name} tab=${detail} />` : html`<${DeviceList} />`;
  if (section === "loops") return name === "rule" ? html`<${RuleEditor} name=${detail} />` : html`<${Loops} />`;
  if (section === "recordings") return name ? html`<${RecordingPage} id=${name} />` : html`<${RecordingList} />`;
  return html`<${Room} />`;
}

/** A view that fails must not take Stop all with it. */
function Guarded({ children }) {
  const [error] = useErrorBoundary((caught) => console.error(caught));
  return error
    ? html`<${Notice}>This view failed (${error.message}). Reload the page. Stop all still works.<//>`
    : children;
}

function App() {
  const path = useCell(route);
  const [online, who, covered, signIn] = [useCell(connected), useCell(user), useCell(dialog), useCell(signInNeeded)];
  const main = useRef(null);
  const page = path.slice(0, path[0] === "devices" ? 2 : 3).join("/");
  useLayoutEffect(() => {
    document.title = [...path.slice(0, 2).reverse(), "bodybus"].join(" · ");
    main.current?.focus({ preventScroll: true });
    scrollTo(0, 0);
  }, [page]);

  if (signIn) return html`<${SignIn} />`;
  if (path[0] === "cue") return html`<${Cue} subject=${path[1]} />`;
  return html`
    <div class="shell ${online ? "" : "offline"}">
      <${TopBar} section=${path[0] ?? "room"} />
      <div class="stage">
        <main ref=${main} tabindex="-1" inert=${!!covered}>
          ${who ? html`<${Guarded} key=${page}>${viewFor(path)}<//>` : html`<${Waiting}>Connecting…<//>`}
        </main>
        <${Guarded} key=${covered?.title}><${DialogHost} /><//>
      </div>
      <${Toasts} />
    </div>
  `;
}

onEvents(Object.keys(OUTDATED_BY), (event) => {
  refresh((path) => OUTDATED_BY[event.type].some((prefix) => path.startsWith(prefix)));
  if (event.type === "alert") toast(event.detail, "bad");
});
render(html`<${App} />`, document.querySelector("#app"));
stayConnected();
