// The REST API. Every failure becomes a Problem, with the gateway's own words where it gave any.
import { token } from "./token.js";
import { Cell } from "./ui.js";

export const BASE = new URL("api/v1", document.baseURI).href;
export const signInNeeded = new Cell(false);

export class Problem extends Error {
  /** A `status` of 0 means that the gateway did not answer. */
  constructor(status, detail, errors = []) {
    super(detail);
    this.status = status;
    this.errors = errors;
  }
}

export const invalid = (field, limit) => new Problem(422, limit, [{ field, limit }]);

let reads = new AbortController();

/** A browser has six connections to a host. This frees them, for a request that must not queue. */
export function abandonReads() {
  reads.abort();
  reads = new AbortController();
}

export async function request(method, path, body, { timeoutMs, signal } = {}) {
  const headers = {};
  if (token.get()) headers.Authorization = `Bearer ${token.get()}`;
  if (body !== undefined) headers["Content-Type"] = "application/json";
  const signals = [method === "GET" && reads.signal, timeoutMs && AbortSignal.timeout(timeoutMs), signal];
  let response, text;
  try {
    response = await fetch(BASE + path, {
      method,
      headers,
      body: JSON.stringify(body),
      cache: "no-store",
      signal: AbortSignal.any(signals.filter(Boolean)),
    });
    text = await response.text();
  } catch {
    throw new Problem(0, "The gateway did not answer.");
  }
  const answer = text && response.headers.get("Content-Type")?.includes("json") ? JSON.parse(text) : null;
  if (response.ok) return answer;
  if (response.status === 401) signInNeeded.set(true);
  throw new Problem(response.status, answer?.detail ?? `The gateway answered ${response.status}.`, answer?.errors);
}

export const get = (path, options) => request("GET", path, undefined, options);

/** The browser saves it as it comes, so the size does not matter. A link can carry no token, hence the cookie. */
export async function download(path, filename) {
  const url = new URL(BASE + path);
  if (token.get()) await request("POST", "/downloads", { path: `/api/v1${path}` });
  Object.assign(document.createElement("a"), { href: url.href, download: filename }).click();
}
