// A rule as the editor's menus hold it, and the way back to the API's form.
import { invalid } from "../../core/api.js";
import { given, pick } from "../../core/data.js";
import { trainOf } from "./train.js";

const OPTIONS = ["name", "cooldown_s", "max_count", "max_age_s", "enabled", "placement", "cross_subject"];
const ACTIONS = {
  marker: ["marker"],
  command: ["device", "command"],
  config: ["device", "config"],
  publish: ["publish", "payload"],
};

function conditionDraft(condition) {
  const test = ["above", "below"].find((key) => condition[key] != null) ?? "event";
  return {
    ...pick(condition, ["feature", "event", "value", "hysteresis", "hold_s"]),
    test,
    level: condition.above ?? condition.below,
  };
}

export function draftOf({ when, then, ...rule }) {
  const { map } = then;
  return {
    ...pick(rule, OPTIONS),
    when: { ...pick(when, ["phase", "within_s"]), join: when.any ? "any" : "all" },
    conditions: (when.all ?? when.any ?? [when]).map(conditionDraft),
    action: map ? "map" : (Object.keys(ACTIONS).find((key) => then[key] != null) ?? "stimulate"),
    then,
    map: {
      to: "rate_hz",
      ...map,
      "input.0": map?.input[0],
      "input.1": map?.input[1],
      "output.0": map?.output[0],
      "output.1": map?.output[1],
    },
  };
}

/** Where a condition's fields are in the request, so that errors find them. */
export const conditionPath = ({ conditions, when }, at) =>
  conditions.length > 1 ? `when.${when.join}.${at}.` : "when.";

function conditionSpec(draft, condition, at) {
  const path = conditionPath(draft, at);
  if (!condition.feature) throw invalid(`${path}feature`, "choose a feature, or add one");
  if (condition.test === "event")
    return pick(condition, draft.action === "map" ? ["feature", "value"] : ["feature", "event"]);
  if (condition.level == null) throw invalid(path + condition.test, "give the threshold");
  return { ...pick(condition, ["feature", "value", "hysteresis", "hold_s"]), [condition.test]: condition.level };
}

function required(table, keys, prefix) {
  const missing = keys.find((key) => table[key] == null);
  if (missing) throw invalid(prefix + missing, "this is required");
}

function thenSpec({ action, then, map }, output) {
  if (action in ACTIONS) {
    required(
      then,
      ACTIONS[action].filter((key) => key !== "payload"),
      "then.",
    );
    return Object.fromEntries(ACTIONS[action].map((key) => [key, then[key] ?? undefined]));
  }
  if (!output) throw invalid("then.stimulate", "choose an output");
  const spec = { stimulate: output.name, ...trainOf(then, output) };
  if (action === "stimulate") return spec;
  required(map, ["input.0", "input.1", "output.0", "output.1"], "then.map.");
  const ends = (key) => [map[`${key}.0`], map[`${key}.1`]];
  const line = { ...pick(map, ["to", "ramp_per_s", "every_s"]), input: ends("input"), output: ends("output") };
  return given({ ...spec, [map.to]: null, pulses: null, map: line });
}

export function specOf(draft, output) {
  const conditions = draft.conditions.map((each, at) => conditionSpec(draft, each, at));
  const when =
    conditions.length > 1 ? { [draft.when.join]: conditions, ...pick(draft.when, ["within_s"]) } : conditions[0];
  return { ...pick(draft, OPTIONS), when: { ...when, ...pick(draft.when, ["phase"]) }, then: thenSpec(draft, output) };
}

/** The strongest train that the rule can ask for. */
export function strongestTrain({ action, then, map }, output) {
  const train = trainOf(then, output);
  if (action !== "map") return train;
  const strongest = { ...train, [map.to]: Math.max(map["output.0"] ?? 0, map["output.1"] ?? 0) || null };
  return given({ ...strongest, pulses: Math.max(1, Math.floor((map.every_s ?? 0.25) * (strongest.rate_hz ?? 1))) });
}
