// What is wrong with a device, in words.
import { sum } from "./data.js";

const LOSS_SHOWN_MS = 10_000;
const LOW_BATTERY = 20;
const EMPTY_BATTERY = 8;
const losses = new Map();

export const VERDICTS = { good: "Good", railed: "Railed", flat: "Flat", mains: "Mains hum", noisy: "Noisy" };

export function totals(device) {
  const streams = Object.values(device.streams);
  return { received: sum(streams, "received"), lost: sum(streams, "lost") };
}

/** A total says little after an hour, so trouble is a total that has just grown. */
function isLosing(device) {
  const { lost } = totals(device);
  const before = losses.get(device.name) ?? { lost, atMs: -Infinity };
  const atMs = lost > before.lost ? performance.now() : before.atMs;
  losses.set(device.name, { lost, atMs });
  return performance.now() - atMs < LOSS_SHOWN_MS;
}

export const numbered = (stream) => stream.channels.map((channel, at) => ({ ...channel, number: at + 1 }));

/** The channels that somebody has given a type, or else all. Those left as "misc" beside them are spare inputs. */
export function channelsInUse(stream) {
  const all = numbered(stream);
  const typed = all.filter(({ type }) => type !== "misc");
  return typed.length ? typed : all;
}

export function poorContacts(device, quality = []) {
  const used = device.streams.exg ? channelsInUse(device.streams.exg).map(({ number }) => number) : [];
  const enabled = (channel) => device.config.channels?.[channel]?.enabled !== false;
  return quality.filter(({ channel, verdict }) => verdict !== "good" && used.includes(channel) && enabled(channel));
}

export function linkOf({ online, state }) {
  if (!online) return { tone: "bad", text: "Offline" };
  return state === "active"
    ? { tone: "good", text: "Active" }
    : { tone: "plain", text: state === "idle" ? "Idle" : "Standby" };
}

/** Each is `{tone, text}`. */
export function troubles(device, quality) {
  if (!device.online) return [{ tone: "bad", text: `${device.name} is offline` }];
  const found = [];
  const add = (tone, text) => found.push({ tone, text: `${device.name}: ${text}` });
  const poor = poorContacts(device, quality);
  const battery = device.battery_percent ?? 100;
  if (device.contact === false) add("bad", "off the skin");
  if (poor.length) {
    const text =
      poor.length > 1 ? `${poor.length} poor contacts` : `${poor[0].label} ${VERDICTS[poor[0].verdict].toLowerCase()}`;
    add(poor.some(({ verdict }) => verdict === "railed" || verdict === "flat") ? "bad" : "warn", text);
  }
  // The gateway judges no channel once the newest sample is 2 s old.
  if (quality?.length === 0) add("warn", "no fresh samples");
  if (isLosing(device)) add("warn", "losing samples");
  if (battery <= LOW_BATTERY) add(battery <= EMPTY_BATTERY ? "bad" : "warn", `battery at ${Math.round(battery)}%`);
  if (device.status.spool_error) add("bad", "its agent cannot write to disk");
  return found;
}
