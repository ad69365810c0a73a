// Building a rule from menus.
import { named, names } from "../../core/data.js";
import { freeName, keyWords, unit } from "../../core/format.js";
import { change, useList, useResource } from "../../core/resources.js";
import { go } from "../../core/route.js";
import { html } from "../../core/ui.js";
import { Button, Card, Empty, Notice, PageHead, Waiting } from "../../parts/basics.js";
import { binder, Field, Form, More, useDraft } from "../../parts/form.js";
import { toast } from "../../parts/toasts.js";
import { FeaturePlot } from "../../plots/feature.js";
import { editFeature } from "./features.js";
import { conditionPath, draftOf, specOf, strongestTrain } from "./rule-draft.js";
import { Preview, TrainFields, usePreview, warningsOf } from "./train.js";

const ACTIONS = [
  ["stimulate", "Fire an output"],
  ["map", "Drive an output in proportion"],
  ["marker", "Add a marker"],
  ["command", "Send a command"],
  ["config", "Change a device's settings"],
  ["publish", "Publish over MQTT"],
];
const COMMANDS = [
  ["WKP", "Start (WKP)"],
  ["STD", "Standby (STD)"],
  ["RST", "Reset (RST)"],
];

function conditionOn(feature, detectors, mapped) {
  const hasEvents = named(detectors, feature.detector)?.events.length > 0;
  return { feature: feature.name, test: mapped || hasEvents ? "event" : "above" };
}

function Condition({ condition, path, features, detectors, mapped, onChange, onRemove }) {
  const bind = binder(condition, onChange, path);
  const feature = named(features, condition.feature);
  const { events = [], values = [] } = named(detectors, feature?.detector) ?? {};
  const threshold = condition.test !== "event";
  const tests = [
    ["event", mapped ? "Always" : "Reports an event"],
    ["above", "Rises above"],
    ["below", "Falls below"],
  ];
  const choose = (name) => onChange(conditionOn(named(features, name), detectors, mapped));
  const shownUnit = condition.value ? keyWords(condition.value)[1] : unit(feature?.unit);
  return html`
    <div class="condition">
      <div class="fields">
        <${Field} label="Feature" options=${names(features)} ...${bind("feature")} onChange=${choose} />
        <${Field} label="Condition" options=${tests} ...${bind("test")} />
        ${threshold && html`<${Field} label="Threshold" unit=${shownUnit} type="number" ...${bind("level")} name=${path + condition.test} />`}
        ${!threshold && !mapped && events.length > 1 && html`<${Field} label="Event" options=${events} blank="Any" ...${bind("event")} />`}
      </div>
      ${
        feature &&
        html`
        <${FeaturePlot} key=${`${feature.name}/${condition.value}`} name=${feature.name} series=${condition.value} unit=${shownUnit}
          threshold=${threshold ? condition.level : null} side=${condition.test}
          onPick=${threshold && ((level) => onChange({ ...condition, level }))} />
      `
      }
      ${
        (threshold || mapped) &&
        html`
        <${More} title="Fine tuning">
          ${values.length > 0 && html`<${Field} label="Series" options=${values} blank="Its main value" ...${bind("value")} />`}
          ${
            threshold &&
            html`
            <${Field} label="Hysteresis" unit=${shownUnit} type="number" placeholder="0" hint="How far back it must go to cross again" ...${bind("hysteresis")} />
            <${Field} label="Hold" unit="s" type="number" placeholder="0" hint="How long it must stay across" ...${bind("hold_s")} />
          `
          }
        <//>
      `
      }
      ${onRemove && html`<div><${Button} kind="quiet small" icon="trash" onClick=${onRemove}>Remove condition<//></div>`}
    </div>
  `;
}

function When({ draft, setDraft, features, detectors }) {
  const { conditions } = draft;
  const bind = binder(draft.when, (when) => setDraft({ ...draft, when }), "when.");
  const setAll = (next) => setDraft({ ...draft, conditions: next });
  const watch = (feature) => setAll(conditions.with(-1, conditionOn(feature, detectors, draft.action === "map")));
  const add = html`<${Button} kind="small" icon="plus" onClick=${() => editFeature({ onSaved: watch })}>New feature<//>`;
  return html`
    <${Card} title="When" actions=${add}>
      ${!features.length && html`<${Notice} tone="plain">A rule watches a feature, and there is none yet. Press New feature.<//>`}
      ${
        conditions.length > 1 &&
        html`
        <div class="fields">
          <${Field} label="It takes" options=${[
            ["all", "All of these"],
            ["any", "Any of these"],
          ]} ...${bind("join")} />
          ${draft.when.join === "all" && html`<${Field} label="An event counts for" unit="s" type="number" placeholder="0.5" ...${bind("within_s")} />`}
        </div>
      `
      }
      ${conditions.map(
        (condition, at) => html`
        <${Condition} condition=${condition} path=${conditionPath(draft, at)} features=${features} detectors=${detectors}
          mapped=${draft.action === "map"} onChange=${(next) => setAll(conditions.with(at, next))}
          onRemove=${conditions.length > 1 && (() => setAll(conditions.toSpliced(at, 1)))} />
      `,
      )}
      ${
        draft.action !== "map" &&
        html`
        <div><${Button} kind="quiet small" icon="plus" onClick=${() => setAll([...conditions, { test: "event" }])}>Add a condition<//></div>
      `
      }
    <//>
  `;
}

function MapFields({ bind, to }) {
  const [words, unitOf] = keyWords(to);
  return html`
    <div class="fields">
      <${Field} label="Feature from" type="number" ...${bind("input.0")} /><${Field} label="Feature to" type="number" ...${bind("input.1")} />
      <${Field} label="Drives" options=${[
        ["rate_hz", "Rate"],
        ["amplitude_ua", "Amplitude"],
      ]} ...${bind("to")} />
      <${Field} label="${words} from" unit=${unitOf} type="number" ...${bind("output.0")} />
      <${Field} label="${words} to" unit=${unitOf} type="number" ...${bind("output.1")} />
      <${Field} label="Fastest change" unit="${unitOf}/s" type="number" placeholder="All in 1 s" ...${bind("ramp_per_s")} />
      <${Field} label="A train every" unit="s" type="number" placeholder="0.25" hint="More often lowers the duty" ...${bind("every_s")} />
    </div>
  `;
}

function Then({ draft, setDraft, outputs, output, preview }) {
  const devices = names(useList("/devices"));
  const { action, map } = draft;
  const bind = binder(draft.then, (then) => setDraft({ ...draft, then }), "then.");
  const fires = action === "stimulate" || action === "map";
  const choices = outputs.filter((each) => action !== "map" || each.output?.type === "current");
  return html`
    <${Card} title="Then">
      ${fires && output?.armed && html`<${Notice} tone="armed">${output.name} is armed: this rule can fire as soon as you save it.<//>`}
      <div class="fields pair">
        <${Field} label="Action" options=${ACTIONS} ...${binder(draft, setDraft)("action")} />
        ${
          fires &&
          html`
          <${Field} label="Output" options=${choices.map(({ name, subject }) => [name, subject ? `${name} on ${subject}` : name])}
            hint=${!choices.length && "Add one under Devices first"} ...${bind("stimulate")} />
        `
        }
        ${action === "marker" && html`<${Field} label="Marker" ...${bind("marker")} />`}
        ${(action === "command" || action === "config") && html`<${Field} label="Device" options=${devices} ...${bind("device")} />`}
        ${action === "command" && html`<${Field} label="Command" options=${COMMANDS} ...${bind("command")} />`}
        ${action === "config" && html`<${Field} wide label="Settings" type="json" placeholder='{"sample_rate_hz": 1000}' ...${bind("config")} />`}
        ${
          action === "publish" &&
          html`
          <${Field} label="Topic" placeholder="lab/lights" ...${bind("publish")} />
          <${Field} wide label="Payload" type="json" placeholder="The firing itself" ...${bind("payload")} />
        `
        }
      </div>
      ${action === "map" && html`<${MapFields} to=${map.to} bind=${binder(map, (next) => setDraft({ ...draft, map: next }), "then.map.")} />`}
      ${
        fires &&
        output &&
        html`
        <${TrainFields} output=${output} bind=${bind} without=${action === "map" ? [map.to, "pulses"] : []} />
        <${Preview} output=${output} preview=${preview} />
      `
      }
    <//>
  `;
}

function Editor({ rule, rules, features, detectors }) {
  const outputs = useList("/stimulators");
  const [draft, bind, setDraft] = useDraft(() => draftOf(rule ?? { when: {}, then: {} }));
  const output = named(outputs, draft.then.stimulate);
  const fires = draft.action === "stimulate" || draft.action === "map";
  const preview = usePreview(fires ? output : null, strongestTrain(draft, output));
  const name = draft.name ?? freeName("rule", rules);
  const save = async () => {
    await change(rule ? "PUT" : "POST", rule ? `/rules/${name}` : "/rules", { ...specOf(draft, output), name });
    toast(`Rule ${name} is saved`);
    go("/loops");
  };
  return html`
    <${Form} kind="sticky page" submit="Save rule" onSubmit=${save} warnings=${warningsOf(preview, "then.")}
      buttons=${html`<a class="button" href="#/loops">Cancel</a>`}>
      <div class="columns">
        <${When} draft=${draft} setDraft=${setDraft} features=${features} detectors=${detectors} />
        <${Then} draft=${draft} setDraft=${setDraft} outputs=${outputs} output=${output} preview=${preview} />
      </div>
      <${Card} title="Name and pacing">
        <div class="fields">
          <${Field} label="Name" placeholder=${name} disabled=${!!rule} ...${bind("name")} />
          <${Field} label="Cooldown" unit="s" type="number" placeholder="0" ...${bind("cooldown_s")} />
          <${Field} label="Most firings" type="number" placeholder="No limit" ...${bind("max_count")} />
          <${Field} label="Only in phase" placeholder="Any" ...${binder(draft.when, (when) => setDraft({ ...draft, when }), "when.")("phase")} />
          <${Field} label="Oldest sample" unit="s" type="number" placeholder="0.5" ...${bind("max_age_s")} />
          <${Field} label="Runs in" options=${[
            ["auto", "The nearest place"],
            ["gateway", "The gateway"],
          ]} ...${bind("placement")} value=${draft.placement ?? "auto"} />
          <${Field} wide type="check" label="Allow one subject's signal to stimulate another" ...${bind("cross_subject")} />
        </div>
      <//>
    <//>
  `;
}

export function RuleEditor({ name }) {
  const loaded = [useResource("/rules"), useResource("/features"), useResource("/detectors", 0)];
  const [rules, features, detectors] = loaded.map(({ data }) => data);
  const rule = named(rules ?? [], name);
  let body = html`<${Editor} rule=${rule} rules=${rules} features=${features} detectors=${detectors} />`;
  if (!rules || !features || !detectors)
    body = html`<${Waiting} problem=${loaded.find(({ problem }) => problem)?.problem} />`;
  else if (name && !rule) body = html`<${Empty} title="There is no rule ${name}" />`;
  return html`<${PageHead} title=${name ? `Rule ${name}` : "New rule"} back="#/loops" />${body}`;
}
