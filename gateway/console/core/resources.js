// What the API says now. Each path is fetched while a component uses it, once for all of them.
import { get, request, signInNeeded } from "./api.js";
import { connected } from "./live.js";
import { Cell, useCell, useLayoutEffect, useMemo } from "./ui.js";

const RETRY_MS = 2000;
const POLL_TIMEOUT_MS = 15_000;
const NOTHING = new Cell({});
const resources = new Map();

class Resource extends Cell {
  users = 0;
  #timer;
  #running = null;
  #next = null;
  #unused = new AbortController();

  constructor(path, everyMs) {
    super({});
    this.path = path;
    this.everyMs = everyMs;
  }

  /** Resolves with an answer that was asked for after this call. */
  refresh() {
    if (!this.#running) return (this.#running = this.#fetch().finally(() => (this.#running = null)));
    return (this.#next ??= this.#running.then(() => {
      this.#next = null;
      return this.refresh();
    }));
  }

  close() {
    clearTimeout(this.#timer);
    this.#unused.abort();
    resources.delete(this.path);
  }

  async #fetch() {
    clearTimeout(this.#timer);
    if (!this.users || !connected.value || signInNeeded.value) return;
    let againMs = this.everyMs;
    try {
      const options = { signal: this.#unused.signal, timeoutMs: this.everyMs && POLL_TIMEOUT_MS };
      this.set({ data: await get(this.path, options), atMs: performance.now() });
    } catch (problem) {
      // A passing failure must not empty the page, least of all of what is armed.
      const passing = !problem.status || problem.status >= 500;
      if (problem.status) this.set({ ...(passing && this.value), problem });
      if (passing) againMs ||= RETRY_MS;
    }
    if (againMs && this.users) this.#timer = setTimeout(() => this.refresh(), againMs);
  }
}

/** Gives `{data, atMs, problem}`. With `everyMs` 0 it is fetched once; with no path, never. */
export function useResource(path, everyMs = 1000) {
  const resource = useMemo(() => {
    if (path && !resources.has(path)) resources.set(path, new Resource(path, everyMs));
    return resources.get(path);
  }, [path]);
  useLayoutEffect(() => {
    if (!resource) return;
    if (!resource.users++) resource.refresh();
    // Closing waits a turn, so that the next view takes over what it shares with this one.
    return () => setTimeout(() => --resource.users || resource.close());
  }, [resource]);
  return useCell(resource ?? NOTHING);
}

export const useList = (path, everyMs) => useResource(path, everyMs).data ?? [];

/** Fetches again what is polled, and perhaps only some paths. */
export function refresh(wanted = () => true) {
  const polled = [...resources.values()].filter(({ path, everyMs }) => everyMs && wanted(path));
  return Promise.all(polled.map((each) => each.refresh()));
}

/** A request that changes something. It resolves once the page can show the result. */
export async function change(method, path, body) {
  const answer = await request(method, path, body);
  await refresh((polled) => method !== "DELETE" || !`${polled}/`.startsWith(`${path}/`));
  return answer;
}

export const post = (path, body) => change("POST", path, body);

function resume() {
  for (const each of resources.values()) if (each.everyMs || !each.value.data) each.refresh();
}

connected.listen(resume);
signInNeeded.listen(resume);
