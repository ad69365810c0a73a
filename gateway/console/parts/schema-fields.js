// Fields made from a JSON Schema, so that the console knows no device and no detector by name.
import { keyWords } from "../core/format.js";
import { html } from "../core/ui.js";
import { Field } from "./form.js";

/** Follows references, and reads "this or null" as an optional this. */
function resolve(node, root) {
  const { $ref, anyOf, ...rest } = node;
  if ($ref) return { ...resolve(root.$defs?.[$ref.split("/").pop()] ?? {}, root), ...rest };
  if (!anyOf) return node;
  const real = anyOf.filter((each) => each.type !== "null");
  return { ...(real.length === 1 ? resolve(real[0], root) : {}), ...rest, optional: real.length < anyOf.length };
}

const propertiesOf = (node, root) =>
  Object.entries(node.properties ?? {}).map(([key, each]) => [key, resolve(each, root)]);

function rowSchema(node, root) {
  const row = Object.values(node.patternProperties ?? {})[0] ?? node.additionalProperties;
  return typeof row === "object" && resolve(row, root).properties ? resolve(row, root) : null;
}

function controlFor(node, value) {
  const options = node.enum ?? ("const" in node ? [node.const] : null);
  if (options) return { options, blank: node.optional ? "Not set" : undefined, value: value ?? node.default };
  if (node.type === "boolean") return { type: "check", value: value ?? node.default };
  const type = { string: "text", number: "number", integer: "number" }[node.type] ?? "json";
  const usual = node.default == null ? "" : type === "json" ? JSON.stringify(node.default) : String(node.default);
  return { type, value, placeholder: usual };
}

/** A table by number, such as the channels. Its first row sets a whole column. */
function Rows({ title, columns, keys, value, path, prefix, onChange }) {
  const setAll = (column) => (chosen) => keys.forEach((key) => onChange([...path, key, column], chosen));
  const everyRow = ([column, node]) => {
    const values = new Set(keys.map((key) => value[key]?.[column] ?? node.default));
    const shared = { bare: true, label: `${keyWords(column)[0]} of all`, onChange: setAll(column) };
    if (node.type === "boolean") return html`<${Field} type="check" value=${!values.has(false)} ...${shared} />`;
    const same = values.size === 1 ? [...values][0] : "mixed";
    return node.enum && html`<${Field} options=${node.enum} value=${same} ...${shared} />`;
  };
  const heading = ([column, node]) => {
    const [words, unit] = keyWords(column);
    return html`<th scope="col" title=${node.description}>${words}${unit && ` (${unit})`}</th>`;
  };
  const cell = (key, [column, node]) => html`
    <td><${Field} bare label="${keyWords(column)[0]} of ${title.toLowerCase().replace(/s$/, "")} ${key}"
      name=${prefix + [...path, key, column].join(".")} ...${controlFor(node, value[key]?.[column])}
      onChange=${(chosen) => onChange([...path, key, column], chosen)} /></td>
  `;
  return html`
    <div class="scroller wide">
      <table class="editable">
        <thead><tr><th scope="col">${title}</th>${columns.map(heading)}</tr></thead>
        <tbody>
          ${keys.length > 2 && html`<tr class="all"><th scope="row">All</th>${columns.map((each) => html`<td>${everyRow(each)}</td>`)}</tr>`}
          ${keys.map((key) => html`<tr key=${key}><th scope="row">${key}</th>${columns.map((each) => cell(key, each))}</tr>`)}
        </tbody>
      </table>
    </div>
  `;
}

/** Calls `onChange(path, value)`. A table by number has at least `rows` rows. */
export function SchemaFields({ schema, root = schema, value, onChange, path = [], prefix = "", rows = 0 }) {
  const [plain, switches, groups] = [[], [], []];
  for (const [key, node] of propertiesOf(schema, root)) {
    const [label, unit] = keyWords(key);
    const inner = { path: [...path, key], value: value?.[key] ?? {}, prefix, onChange };
    const row = rowSchema(node, root);
    const keys = row && [
      ...new Set([...Array.from({ length: rows }, (_, at) => `${at + 1}`), ...Object.keys(inner.value)]),
    ];
    if (keys?.length) {
      groups.push(
        html`<${Rows} key=${key} title=${label} columns=${propertiesOf(row, root)} keys=${keys} ...${inner} />`,
      );
    } else if (node.properties) {
      groups.push(html`
        <fieldset key=${key} class="group wide">
          <legend>${label}</legend>
          <${SchemaFields} schema=${node} root=${root} ...${inner} />
        </fieldset>
      `);
    } else {
      (node.type === "boolean" ? switches : plain).push(html`
        <${Field} key=${key} label=${label} unit=${unit} hint=${node.description?.replaceAll("`", "")} name=${prefix + inner.path.join(".")}
          ...${controlFor(node, value?.[key])} onChange=${(chosen) => onChange(inner.path, chosen)} />
      `);
    }
  }
  return [plain, switches, groups].map((fields) => fields.length > 0 && html`<div class="fields wide">${fields}</div>`);
}

export const hasFields = (schema) => Object.keys(schema?.properties ?? {}).length > 0;
