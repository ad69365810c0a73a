// Features: what a detector makes of a channel.
import { invalid } from "../../core/api.js";
import { given, named, names, withValue } from "../../core/data.js";
import { freeName, measure, number } from "../../core/format.js";
import { change, useList, useResource } from "../../core/resources.js";
import { html } from "../../core/ui.js";
import { Badge, Button, Card, Table, Waiting } from "../../parts/basics.js";
import { confirm, DialogForm, openDialog } from "../../parts/dialog.js";
import { Field, More, useDraft } from "../../parts/form.js";
import { hasFields, SchemaFields } from "../../parts/schema-fields.js";

function FeatureForm({ feature, preset, onSaved }) {
  const { data: detectors, problem } = useResource("/detectors", 0);
  const [devices, features] = [useList("/devices"), useList("/features")];
  const [draft, bind, setDraft] = useDraft({ detector: "beats", channel: 1, settings: {}, ...preset, ...feature });
  if (!detectors) return html`<${Waiting} problem=${problem} />`;

  const streams = new Map(
    devices.flatMap(({ name, streams }) => Object.entries(streams).map(([key, each]) => [`${name}/${key}`, each])),
  );
  const source = draft.source ?? [...streams.keys()][0];
  const channels = streams.get(source)?.channels.map(({ label }, at) => [at + 1, `${at + 1}: ${label}`]) ?? [];
  const detector = named(detectors, draft.detector);
  const [fewest, most] = detector.channels;
  const several = draft.channels ?? (fewest > 1 ? channels.slice(0, fewest).map(([at]) => at) : [draft.channel]);
  const name = draft.name ?? freeName(draft.detector, features);
  const save = async () => {
    if (!source) throw invalid("source", "add a device that has a signal first");
    const spec = { name, detector: draft.detector, source, settings: given(draft.settings) };
    Object.assign(spec, most > 1 ? { channels: several } : { channel: draft.channel });
    await change(feature ? "PUT" : "POST", feature ? `/features/${name}` : "/features", spec);
    onSaved?.(spec);
  };
  return html`
    <${DialogForm} submit="Save feature" onSubmit=${save}>
      <div class="fields">
        <${Field} label="Detector" options=${names(detectors)} ...${bind("detector")}
          onChange=${(chosen) => setDraft({ ...draft, detector: chosen, settings: {}, channels: null })} />
        <${Field} label="Source" options=${[...streams.keys()]} ...${bind("source")} value=${source} />
        ${
          most > 1
            ? html`<${Field} key=${draft.detector} label="Channels" type="json" ...${bind("channels")} placeholder=${JSON.stringify(several)}
              hint="A list of ${fewest === most ? most : `${fewest} to ${most}`}, such as [1, 2]" />`
            : html`<${Field} label="Channel" options=${channels} ...${bind("channel")} />`
        }
        <${Field} label="Name" placeholder=${name} disabled=${!!feature} ...${bind("name")} />
      </div>
      ${
        hasFields(detector.settings_schema) &&
        html`
        <${More} title="Detector settings" key=${draft.detector}>
          <${SchemaFields} schema=${detector.settings_schema} value=${draft.settings} prefix="settings."
            onChange=${(path, value) => setDraft((old) => withValue(old, ["settings", ...path], value))} />
        <//>
      `
      }
    <//>
  `;
}

/** Takes `{feature}` to change one, or `{preset, onSaved}` for a new one. */
export const editFeature = (options = {}) =>
  openDialog(
    options.feature ? `Feature ${options.feature.name}` : "Add a feature",
    html`<${FeatureForm} ...${options} />`,
  );

function FeatureRow({ feature }) {
  const { name, detector, source, channel, channels, value, unit, error, events, age_s } = feature;
  const remove = () =>
    confirm(`Delete ${name}?`, "Its detector stops.", "Delete", () => change("DELETE", `/features/${name}`));
  return html`
    <tr>
      <th scope="row">${name}</th>
      <td>${detector}</td>
      <td class="prose">${source} <span class="muted">channel ${(channels ?? [channel]).join(", ")}</span></td>
      <td class="number stale ${age_s > 5 ? "muted" : ""}">
        ${error ? html`<${Badge} tone="bad">Not running<//>` : measure(value, unit)}${!error && age_s > 5 && ` (${Math.round(age_s)} s ago)`}
      </td>
      <td class="number stale">${number(events)}</td>
      <td class="number">
        <${Button} kind="quiet small" icon="edit" label="Edit ${name}" needs="operator" onClick=${() => editFeature({ feature })} />
        <${Button} kind="quiet small" icon="trash" label="Delete ${name}" needs="operator" onClick=${remove} />
      </td>
    </tr>
    ${error && html`<tr><td colspan="6" class="prose error">${error}</td></tr>`}
  `;
}

export function Features() {
  const features = useList("/features");
  return html`
    <${Card} title="Features" actions=${html`<${Button} icon="plus" needs="operator" onClick=${() => editFeature()}>Add feature<//>`}>
      ${
        features.length
          ? html`
            <${Table} headings=${["Feature", "Detector", "Source", "#Now", "#Events", ""]}>
              ${features.map((each) => html`<${FeatureRow} key=${each.name} feature=${each} />`)}
            <//>
          `
          : html`<p class="muted">A feature runs a detector on a channel: heartbeats, muscle activity, or the plain level. Add one for a rule to watch.</p>`
      }
    <//>
  `;
}
