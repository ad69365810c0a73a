// Who is signed in, and what they may do.
import { get, signInNeeded } from "./api.js";
import { token } from "./token.js";
import { Cell, useCell } from "./ui.js";

export const user = new Cell(null);

export async function identify() {
  user.set(await get("/whoami", { timeoutMs: 5000 }));
  signInNeeded.set(false);
}

export function signOut() {
  token.clear();
  location.reload();
}

/** Why this user cannot do what needs "operator" or "arm"; null if they can. The gateway has the last word. */
export function useRefusal(needs) {
  const who = useCell(user);
  if (!needs) return null;
  if (who?.role !== "operator") return "Only an operator can do this";
  return needs === "arm" && !who.may_arm ? "Your token may not arm or trigger" : null;
}
