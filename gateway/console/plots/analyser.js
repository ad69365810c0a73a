// A running spectrum of one channel, and a picture of its history.
import { powerDensity } from "./fft.js";

export const COLUMN_MS = 250;
export const HISTORY_S = 30;
/** Lighter is stronger, so the picture also reads without its hues. */
export const PALETTE = [
  [16, 14, 52],
  [52, 66, 138],
  [26, 148, 142],
  [134, 210, 84],
  [253, 240, 130],
];

const COLUMNS = (HISTORY_S * 1000) / COLUMN_MS;
const MOST_ROWS = 256;
const DECADES = 4;
const NEWEST_WEIGHT = 0.25;
const SILENT_MS = 2000;

function shade(share) {
  const place = Math.max(0, Math.min(0.9999, share || 0)) * (PALETTE.length - 1);
  const [low, high] = [PALETTE[Math.floor(place)], PALETTE[Math.floor(place) + 1]];
  return [...low.map((part, at) => part + (high[at] - part) * (place % 1)), 255];
}

export class Analyser {
  steppedMs = 0;
  ceiling = 100;
  amplitudes = null;
  peakHz = null;
  #samples;
  #filled = 0;
  #nextIndex = 0;
  #heardMs = 0;
  #powers = null;
  #columns = Array(COLUMNS).fill(null);
  #context;

  constructor(rateHz, topHz) {
    const length = 2 ** Math.max(6, Math.min(15, Math.ceil(Math.log2(rateHz))));
    const bins = Math.max(2, Math.floor((topHz * length) / rateHz));
    this.rateHz = rateHz;
    this.#samples = new Float64Array(length);
    this.frequencies = Array.from({ length: bins - 1 }, (_, at) => ((at + 1) * rateHz) / length);
    this.picture = new OffscreenCanvas(COLUMNS, Math.min(MOST_ROWS, bins - 1));
    this.#context = this.picture.getContext("2d");
  }

  get floor() {
    return this.ceiling / 10 ** DECADES;
  }

  /** A short gap is bridged with the last value, or a lossy link would never show a spectrum. A long one starts anew. */
  add({ values, index, count, gap }) {
    const missing = index - this.#nextIndex;
    if (gap && missing > 0 && missing <= this.#samples.length / 16)
      this.#append(new Float64Array(missing).fill(this.#samples.at(-1)));
    else if (gap) this.#filled = 0;
    this.#append(values);
    this.#nextIndex = index + count;
    this.#heardMs = performance.now();
  }

  /** Adds the columns that are due. Those with no samples behind them stay empty. */
  step(nowMs) {
    const due = Math.floor((nowMs - this.steppedMs) / COLUMN_MS);
    this.steppedMs += due * COLUMN_MS;
    const usable =
      this.#filled >= this.#samples.length && nowMs - this.#heardMs < SILENT_MS && this.#samples.every(Number.isFinite);
    const powers = usable ? powerDensity(this.#samples, this.rateHz).subarray(1, this.frequencies.length + 1) : null;
    this.#average(powers);
    const column = powers && this.#column(powers);
    const added = Array.from({ length: Math.min(due, COLUMNS) }, (_, at) => (at < 4 ? column : null)).reverse();
    this.#columns = [...this.#columns, ...added].slice(-COLUMNS);
    this.#paint(added.length);
  }

  #append(values) {
    const kept = values.subarray(Math.max(0, values.length - this.#samples.length));
    this.#samples.copyWithin(0, kept.length).set(kept, this.#samples.length - kept.length);
    this.#filled += kept.length;
  }

  #average(powers) {
    this.#powers =
      powers && this.#powers ? this.#powers.map((old, at) => old + NEWEST_WEIGHT * (powers[at] - old)) : powers;
    this.amplitudes = this.peakHz = null;
    if (!powers) return;
    const amplitudes = Array.from(this.#powers, Math.sqrt);
    const peak = amplitudes.reduce((most, each) => Math.max(most, each));
    if (peak > this.ceiling || (peak > 0 && peak < this.ceiling / 30)) this.ceiling = 10 ** Math.ceil(Math.log10(peak));
    this.peakHz = peak > 0 ? this.frequencies[amplitudes.indexOf(peak)] : null;
    this.amplitudes = amplitudes.map((each) => Math.max(each, this.floor));
  }

  /** Each row keeps the strongest of its bins, so that a narrow line survives. */
  #column(powers) {
    const column = new Float32Array(this.picture.height).fill(-Infinity);
    powers.forEach((power, at) => {
      const row = column.length - 1 - Math.floor((at * column.length) / powers.length);
      column[row] = Math.max(column[row], Math.log10(power) / 2);
    });
    return column;
  }

  #paint(added) {
    const fresh = this.ceiling === this.paintedCeiling ? added : COLUMNS;
    const image = new ImageData(fresh, this.picture.height);
    const lowest = Math.log10(this.floor);
    this.paintedCeiling = this.ceiling;
    this.#columns
      .slice(-fresh)
      .forEach((column, x) =>
        column?.forEach((level, y) => image.data.set(shade((level - lowest) / DECADES), 4 * (y * fresh + x))),
      );
    this.#context.globalCompositeOperation = "copy";
    this.#context.drawImage(this.picture, -fresh, 0);
    this.#context.putImageData(image, COLUMNS - fresh, 0);
  }
}
