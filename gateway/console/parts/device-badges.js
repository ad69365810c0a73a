import { lossShare, NONE } from "../core/format.js";
import { linkOf, poorContacts, totals } from "../core/health.js";
import { useResource } from "../core/resources.js";
import { html } from "../core/ui.js";
import { Badge } from "./basics.js";

export function useQuality(device) {
  const streaming = device?.online && device.state === "active" && device.streams.exg;
  return useResource(streaming ? `/devices/${device.name}/quality` : null, 2000).data;
}

export function LinkBadge({ device }) {
  const { tone, text } = linkOf(device);
  return html`<${Badge} tone=${tone} title=${device.error}>${text}<//>`;
}

export function Contact({ device, quality }) {
  const poor = poorContacts(device, quality).length;
  if (!device.online || (device.contact === null && !quality?.length)) return NONE;
  if (device.contact === false) return html`<${Badge} tone="bad">Off skin<//>`;
  return poor ? html`<${Badge} tone="warn">${poor} poor<//>` : html`<${Badge} tone="good">Good<//>`;
}

export const battery = ({ battery_percent }) => (battery_percent === null ? NONE : `${Math.round(battery_percent)}%`);
export const loss = (device) => (Object.keys(device.streams).length ? lossShare(totals(device)) : NONE);
