// The spectrum of a stretch of samples.

/** In place. The length is a power of two. */
function transform(real, imaginary) {
  const count = real.length;
  for (let at = 1, mirror = 0; at < count; at++) {
    let bit = count >> 1;
    for (; mirror & bit; bit >>= 1) mirror ^= bit;
    mirror ^= bit;
    if (at < mirror) [real[at], real[mirror]] = [real[mirror], real[at]];
  }
  for (let half = 1; half < count; half *= 2) {
    for (let step = 0; step < half; step++) {
      const [cos, sin] = [Math.cos((Math.PI * step) / half), -Math.sin((Math.PI * step) / half)];
      for (let low = step; low < count; low += 2 * half) {
        const high = low + half;
        const x = real[high] * cos - imaginary[high] * sin;
        const y = real[high] * sin + imaginary[high] * cos;
        real[high] = real[low] - x;
        imaginary[high] = imaginary[low] - y;
        real[low] += x;
        imaginary[low] += y;
      }
    }
  }
}

/** One-sided power density, in unit² per Hz, under a Hann window and without the mean. Bin k is at k × rate / length. */
export function powerDensity(samples, rateHz) {
  const count = samples.length;
  const mean = samples.reduce((total, value) => total + value, 0) / count;
  const real = Float64Array.from(samples, (value, at) => (value - mean) * Math.sin((Math.PI * at) / count) ** 2);
  const imaginary = new Float64Array(count);
  transform(real, imaginary);
  const windowPower = (3 * count) / 8;
  return real
    .subarray(0, count / 2)
    .map((value, at) => (2 * (value ** 2 + imaginary[at] ** 2)) / (rateHz * windowPower));
}
