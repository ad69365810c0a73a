// Rules and trains, as sentences.
import { keyWords, measure, number, plural } from "../../core/format.js";

export function trainWords({ amplitude_ua, width_us, pulses = 1, rate_hz, code }) {
  if (!amplitude_ua && !width_us) return `code ${code ?? 1}`;
  const pulse = [amplitude_ua && measure(amplitude_ua, "µA"), measure(width_us, "µs")].filter(Boolean).join(" × ");
  return pulses > 1 ? `${plural(pulses, "pulse")} of ${pulse} at ${measure(rate_hz, "Hz")}` : pulse;
}

function conditionWords({ feature, value, event, above, below, hold_s }) {
  const what = value ? `${value} of ${feature}` : feature;
  const held = hold_s ? ` for ${number(hold_s)} s` : "";
  if (above != null) return `${what} rises above ${number(above, 6)}${held}`;
  if (below != null) return `${what} falls below ${number(below, 6)}${held}`;
  return `${what} reports ${event ? `“${event}”` : "an event"}`;
}

function actionWords(then) {
  if (then.map) {
    const [what, unit] = keyWords(then.map.to);
    return `drive the ${what.toLowerCase()} of ${then.stimulate} from ${then.map.output.map((end) => number(end)).join(" to ")} ${unit}`;
  }
  if (then.stimulate) return `fire ${then.stimulate}: ${trainWords(then)}`;
  if (then.marker) return `add the marker “${then.marker}”`;
  if (then.command) return `send ${then.command} to ${then.device}`;
  return then.config ? `change the settings of ${then.device}` : `publish to ${then.publish}`;
}

export function ruleWords({ when, then }) {
  const following = then.map && when.above == null && when.below == null;
  const conditions = (when.all ?? when.any ?? [when]).map(conditionWords).join(when.all ? " and " : " or ");
  const phase = when.phase ? ` during “${when.phase}”` : "";
  return `${following ? `Following ${when.feature}` : `When ${conditions}`}${phase}, ${actionWords(then)}.`;
}
