// The latest rows of a stream, in memory of a fixed size. Rows are numbered from 0 for ever; old ones are overwritten.
const CAPACITY = 8192;

export class Rows {
  end = 0;
  /** The time from which the picture is out of date. */
  changedFromS = Infinity;
  #times = new Float64Array(CAPACITY);
  #afterGap = new Uint8Array(CAPACITY);
  #values;

  constructor(channels) {
    this.channels = channels;
    this.#values = new Float32Array(CAPACITY * channels);
  }

  get start() {
    return Math.max(0, this.end - CAPACITY);
  }

  get lastS() {
    return this.end ? this.time(this.end - 1) : -Infinity;
  }

  time(row) {
    return this.#times[row % CAPACITY];
  }

  value(row, channel) {
    return this.#values[(row % CAPACITY) * this.channels + channel];
  }

  isAfterGap(row) {
    return this.#afterGap[row % CAPACITY] === 1;
  }

  /** Takes a message of samples. */
  add({ values, rows, time_ns, step_s, offsets_s, gap }) {
    if (values.length !== rows * this.channels) return;
    const firstS = time_ns / 1e9;
    // A clock that has gone back by this much is another clock.
    if (firstS < this.lastS - 1) this.end = 0;
    this.changedFromS = Math.min(this.changedFromS, this.lastS);
    for (let row = 0; row < rows; row++) {
      const at = this.end % CAPACITY;
      this.#times[at] = Math.max(this.lastS, firstS + (offsets_s ? offsets_s[row] : row * step_s));
      this.#afterGap[at] = gap && row === 0 ? 1 : 0;
      for (let channel = 0; channel < this.channels; channel++) {
        this.#values[at * this.channels + channel] = values[row * this.channels + channel];
      }
      this.end++;
    }
  }

  /** The last row before this time, or else the first that is kept. */
  before(timeS) {
    let [low, high] = [this.start, this.end];
    while (low < high) {
      const middle = Math.floor((low + high) / 2);
      if (this.time(middle) < timeS) low = middle + 1;
      else high = middle;
    }
    return Math.max(this.start, low - 1);
  }

  /** Lowest and highest since this time. With no finite value, the lowest is above the highest. */
  extent(channel, fromS) {
    let [low, high] = [Infinity, -Infinity];
    for (let row = this.lastS < fromS ? this.end : this.before(fromS); row < this.end; row++) {
      const value = this.value(row, channel);
      if (!Number.isFinite(value)) continue;
      if (value < low) low = value;
      if (value > high) high = value;
    }
    return [low, high];
  }
}
