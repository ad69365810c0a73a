// One dialog at a time. It is not the browser's modal kind, which would put Stop all out of reach.
import { route } from "../core/route.js";
import { Cell, html, useCell, useLayoutEffect, useRef } from "../core/ui.js";
import { Button } from "./basics.js";
import { Form } from "./form.js";

export const dialog = new Cell(null);
let opener = null;

export function openDialog(title, content, kind = "") {
  opener = document.activeElement;
  dialog.set({ title, content, kind });
}

export function closeDialog() {
  if (!dialog.value) return;
  dialog.set(null);
  // The page is inert until it has been drawn again.
  setTimeout(() => opener?.focus());
}

export function DialogHost() {
  const shown = useCell(dialog);
  const box = useRef(null);
  useLayoutEffect(() => (box.current?.querySelector("input:enabled, select:enabled") ?? box.current)?.focus(), [shown]);
  if (!shown) return null;
  return html`
    <div class="backdrop" key=${shown.title}>
      <div ref=${box} class="dialog ${shown.kind}" role="dialog" aria-labelledby="dialog-title" tabindex="-1">
        <header>
          <h2 id="dialog-title">${shown.title}</h2>
          <${Button} kind="quiet" icon="close" label="Close" onClick=${closeDialog} />
        </header>
        ${shown.content}
      </div>
    </div>
  `;
}

/** A form that closes its dialog once it has succeeded. */
export function DialogForm({ onSubmit, ...rest }) {
  const send = async () => {
    const own = dialog.value;
    await onSubmit();
    if (dialog.value === own) closeDialog();
  };
  return html`<${Form} onSubmit=${send} buttons=${html`<${Button} onClick=${closeDialog}>Cancel<//>`} ...${rest} />`;
}

export function confirm(title, text, verb, action) {
  openDialog(title, html`<${DialogForm} submit=${verb} submitKind="danger" onSubmit=${action}><p>${text}</p><//>`);
}

addEventListener("keydown", (event) => event.key === "Escape" && closeDialog());
route.listen(closeDialog);
