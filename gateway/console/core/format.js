// Numbers and names, worded for people.
export const NONE = "–";

const UNITS = { uV: "µV", ohm: "Ω", degC: "°C", "uV^2": "µV²", uV2: "µV²" };
const SUFFIXES = {
  uc_cm2: "µC/cm²",
  ma_cm2: "mA/cm²",
  per_s: "per s",
  hz: "Hz",
  us: "µs",
  ms: "ms",
  s: "s",
  ua: "µA",
  na: "nA",
  uv: "µV",
  mah: "mAh",
  ohm: "Ω",
  percent: "%",
  cm2: "cm²",
  nc: "nC",
  uc: "µC",
  bpm: "bpm",
  years: "years",
  mb: "MB",
  g: "g",
  h: "h",
  v: "V",
  db: "dB",
  dbm: "dBm",
  ppm: "ppm",
  rpm: "rpm",
};
const CAPITALS = /\b(srb\d|sd|fir|rms|rr|rmssd|sdnn|emg|ecg|eeg|eog|hrv|adc|id)\b/g;

export const unit = (name) => UNITS[name] ?? name ?? "";
export const sentence = (text) => text.charAt(0).toUpperCase() + text.slice(1);
export const plural = (count, noun) => `${number(count)} ${noun}${count === 1 ? "" : "s"}`;

/** "sample_rate_hz" gives ["Sample rate", "Hz"]. */
export function keyWords(key) {
  const suffix = Object.keys(SUFFIXES).find((each) => key.endsWith(`_${each}`));
  const stem = suffix ? key.slice(0, -suffix.length - 1) : key;
  return [sentence(stem.replace(/[_-]/g, " ").replace(CAPITALS, (word) => word.toUpperCase())), SUFFIXES[suffix]];
}

export function number(value, digits = 3) {
  if (!Number.isFinite(value)) return NONE;
  const rounded = Math.abs(value) >= 10 ** digits ? Math.round(value) : Number(value.toPrecision(digits));
  return String(rounded)
    .replace(/^-?\d{5,}/, (whole) => whole.replace(/\B(?=(\d{3})+$)/g, ","))
    .replace(/^-/, "−");
}

export const measure = (value, name) => (Number.isFinite(value) ? `${number(value)} ${unit(name)}`.trim() : NONE);

function scaled(value, names) {
  const step = Math.max(0, Math.min(names.length - 1, Math.floor(Math.log10(Math.abs(value) || 1) / 3)));
  return measure(value == null ? null : value / 1000 ** step, names[step]);
}

export const ohms = (value) => scaled(value, ["Ω", "kΩ", "MΩ", "GΩ"]);
export const bytes = (value) => scaled(value, ["B", "kB", "MB", "GB", "TB"]);
export const amount = (value, name) => (name === "uV" ? scaled(value, ["µV", "mV", "V"]) : measure(value, name));

/** 75 gives "1:15". */
export function clock(seconds) {
  const whole = Math.max(0, Math.floor(seconds));
  const [hours, minutes] = [Math.floor(whole / 3600), Math.floor(whole / 60) % 60];
  const two = (part) => String(part).padStart(2, "0");
  return `${hours ? `${hours}:${two(minutes)}` : minutes}:${two(whole % 60)}`;
}

export const timeOfDay = (timeNs) => new Date(timeNs / 1e6).toLocaleTimeString([], { hourCycle: "h23" });
export const dateAndTime = (iso) => new Date(iso).toLocaleString([], { dateStyle: "medium", timeStyle: "short" });

export function lossShare({ received, lost }) {
  if (!lost) return "0%";
  const percent = (100 * lost) / (received + lost);
  return percent < 0.01 ? "<0.01%" : `${number(percent, 2)}%`;
}

/** The first of "stem-1", "stem-2"… that none of these has as its name. */
export function freeName(stem, taken) {
  let count = 1;
  while (taken.some(({ name }) => name === `${stem}-${count}`)) count++;
  return `${stem}-${count}`;
}
