// A lane's vertical scale. It changes only when it has to, because a trace that keeps jumping cannot be read.
const STEPS = [1, 1.5, 2, 3, 5, 7.5, 10];
const HEADROOM = 1.15;
const LEAST_FILL = 0.35;

function roundUp(value) {
  const decade = 10 ** Math.floor(Math.log10(value));
  return STEPS.find((step) => step * decade >= value) * decade;
}

/** Gives `{centre, half}`; `old` itself where it will still do. `fixedHalf` is the user's choice. */
export function fitScale(old, [low, high], fixedHalf, aroundZero) {
  if (low > high) return old;
  const [middle, reach] = [(low + high) / 2, (high - low) / 2];
  if (fixedHalf) {
    const centre = aroundZero ? 0 : middle;
    return old?.half === fixedHalf && Math.abs(old.centre - centre) < fixedHalf / 2 ? old : { centre, half: fixedHalf };
  }
  const half = roundUp(reach * HEADROOM || 1);
  const fits = old && low >= old.centre - old.half && high <= old.centre + old.half;
  return fits && half > old.half * LEAST_FILL * HEADROOM ? old : { centre: middle, half };
}
