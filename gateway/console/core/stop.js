// Stop all. A stop that was not confirmed stays on the page until one is.
import { toast } from "../parts/toasts.js";
import { abandonReads, request, signInNeeded } from "./api.js";
import { refresh } from "./resources.js";
import { Cell } from "./ui.js";

export const stopWarning = new Cell(null);

export async function stopAll() {
  if (signInNeeded.value) return;
  abandonReads();
  try {
    const { stopped, unconfirmed } = await request("POST", "/stop", undefined, { timeoutMs: 5000 });
    stopWarning.set(unconfirmed.length ? `${unconfirmed.join(", ")} did not confirm the stop. Check by hand.` : null);
    if (!unconfirmed.length) {
      toast(stopped.length ? `Stopped and disarmed: ${stopped.join(", ")}` : "Stop sent. There are no outputs.");
    }
  } catch (problem) {
    stopWarning.set(`The stop was not confirmed. ${problem.message} Check every output by hand.`);
  }
  refresh();
}

// Captured, so that it works in every field and dialog.
addEventListener("keydown", (event) => event.key === "Escape" && !event.repeat && stopAll(), { capture: true });
