// Changing JSON data without touching the original.
export const isTable = (value) => value !== null && typeof value === "object" && !Array.isArray(value);

export function withValue(table, [key, ...rest], value) {
  return { ...table, [key]: rest.length ? withValue(table?.[key], rest, value) : value };
}

/** Like a merge patch, but a null stays, so that a form can show the field as emptied. */
export function overlay(table, patch) {
  const merged = { ...table };
  for (const [key, value] of Object.entries(patch)) {
    merged[key] = isTable(value) ? overlay(merged[key], value) : value;
  }
  return merged;
}

/** Without the keys that have no value. */
export function given(table) {
  const entries = Object.entries(table).filter(([, value]) => value != null);
  return Object.fromEntries(entries.map(([key, value]) => [key, isTable(value) ? given(value) : value]));
}

export const pick = (table, keys) => given(Object.fromEntries(keys.map((key) => [key, table[key]])));
export const names = (items) => items.map(({ name }) => name);
export const named = (items, name) => items.find((each) => each.name === name);
export const sum = (items, key) => items.reduce((total, each) => total + (each[key] ?? 0), 0);
