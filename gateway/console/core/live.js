// The live socket. It tells whether the gateway is there, keeps its time, and subscribes again after a break.
import { BASE, signInNeeded } from "./api.js";
import { identify } from "./session.js";
import { token } from "./token.js";
import { Cell, useEffect, useRef } from "./ui.js";

const RETRY_MS = 700;
const WATCH_MS = 500;
const SILENT_WATCHES = 5;
const CLOCK_LEAK_S = 0.001;

/** Null until the first attempt has ended. */
export const connected = new Cell(null);
/** Why there are no traces although the gateway answers, or null. */
export const liveTrouble = new Cell(null);

const subscriptions = new Map();
const decoder = new TextDecoder();
let socket = null;
let count = 0;
let offsetS = null;

/** The gateway's clock in seconds, or null before it is known. */
export const gatewayTime = (nowMs = performance.now()) => (offsetS === null ? null : nowMs / 1000 + offsetS);

function send(message) {
  if (socket?.readyState === WebSocket.OPEN) socket.send(JSON.stringify(message));
}

function subscribe(request, listener) {
  const id = String(++count);
  subscriptions.set(id, { request, listener });
  send({ type: "subscribe", id, ...request });
  return () => {
    subscriptions.delete(id);
    send({ type: "unsubscribe", id });
  };
}

/** `listener` gets each message of the subscription. Samples have their header's fields, and `values`. */
export function useLive(request, listener) {
  const latest = useRef(listener);
  latest.current = listener;
  useEffect(
    () => (request ? subscribe(request, (message) => latest.current(message)) : undefined),
    [JSON.stringify(request)],
  );
}

export const onEvents = (types, listener) => subscribe({ events: types }, ({ event }) => event && listener(event));

function decode(data) {
  if (typeof data === "string") return JSON.parse(data);
  const size = new DataView(data).getUint32(0, true);
  const header = JSON.parse(decoder.decode(new Uint8Array(data, 4, size)));
  header.values = new (header.dtype === "float32" ? Float32Array : Float64Array)(data, 4 + size);
  return header;
}

/** A tick can only be late, so the earliest is the best. The leak follows a clock that drifts. */
function onTick({ time_ns, overloaded }, first) {
  const seen = time_ns / 1e9 - performance.now() / 1000;
  offsetS = first ? seen : Math.max(seen, offsetS - CLOCK_LEAK_S);
  liveTrouble.set(overloaded ? "Paused: the gateway is busy recording" : null);
}

/** A subprotocol cannot hold every character that a token can. */
function subprotocols() {
  const encoded = token.get()?.replace(/[^\w.-]/g, (character) => `%${character.charCodeAt(0).toString(16)}`);
  return encoded ? ["bodybus", `bearer.${encoded}`] : [];
}

/** Resolves when the socket has closed or gone silent, with whether it ever worked. */
function listen() {
  return new Promise((resolve) => {
    const own = (socket = new WebSocket(`${BASE.replace(/^http/, "ws")}/live`, subprotocols()));
    let [ticked, silent] = [false, 0];
    // Counting checks, and not time, forgives a page that was itself held up.
    const watch = setInterval(() => ++silent > SILENT_WATCHES && end(), WATCH_MS);
    const end = () => {
      clearInterval(watch);
      own.onclose = own.onmessage = own.onopen = null;
      own.close();
      resolve(ticked);
    };
    own.binaryType = "arraybuffer";
    own.onclose = end;
    own.onopen = () => subscriptions.forEach(({ request }, id) => send({ type: "subscribe", id, ...request }));
    own.onmessage = ({ data }) => {
      const message = decode(data);
      silent = 0;
      if (message.type !== "tick") return subscriptions.get(message.id)?.listener(message);
      onTick(message, !ticked);
      ticked = true;
    };
  });
}

function signedIn() {
  return new Promise((resolve) => {
    const stop = signInNeeded.listen(() => (stop(), resolve()));
  });
}

export async function stayConnected() {
  for (;;) {
    if (signInNeeded.value) await signedIn();
    try {
      await identify();
      connected.set(true);
      if (await listen()) connected.set(false);
      else liveTrouble.set("The gateway's live socket cannot be reached");
    } catch {
      connected.set(signInNeeded.value ? null : false);
    }
    if (!signInNeeded.value) await new Promise((resolve) => setTimeout(resolve, RETRY_MS));
  }
}
