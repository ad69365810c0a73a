// uPlot inside a component: sized to its box, in the theme's colours, and redrawn only while it can be seen.
import { colour, theme } from "../core/theme.js";
import { useCell, useLayoutEffect, useRef, useState } from "../core/ui.js";
import uPlot from "../vendor/uplot.js";

export { uPlot };
export const FONT_FAMILY = '-apple-system, BlinkMacSystemFont, "Segoe UI", Roboto, "Liberation Sans", sans-serif';
const FRAME_MS = 1000 / 30;
const RESIZE_MS = 120;

export function axis(options = {}) {
  const grid = { stroke: colour("grid"), width: 1 };
  return {
    stroke: colour("muted"),
    font: `11px ${FONT_FAMILY}`,
    grid,
    ticks: { show: false },
    gap: 7,
    size: 26,
    ...options,
  };
}

export const secondsAgo = (_, ticks) => ticks.map((s) => (s ? `−${+Math.abs(s).toFixed(2)} s` : "now"));

/** Gives a ref for the box, and its width once that is known. */
export function useWidth() {
  const box = useRef(null);
  const [width, setWidth] = useState(0);
  useLayoutEffect(() => {
    let timer;
    const measure = () => setWidth(box.current.clientWidth);
    const observer = new ResizeObserver(() => {
      clearTimeout(timer);
      timer = setTimeout(measure, RESIZE_MS);
    });
    observer.observe(box.current);
    measure();
    return () => (clearTimeout(timer), observer.disconnect());
  }, []);
  return [box, width];
}

/** `describe()` gives uPlot's options, with `data`. The plot is built again when `keys`, its width or the theme change. */
export function usePlot(box, width, describe, keys) {
  const plot = useRef(null);
  const look = useCell(theme);
  useLayoutEffect(() => {
    if (!width) return;
    const { data, ...options } = describe();
    plot.current = new uPlot(
      { width, legend: { show: false }, cursor: { show: false }, ...options },
      data,
      box.current,
    );
    return () => plot.current.destroy();
  }, [width, look, ...keys]);
  return plot;
}

const painters = new Set();
let painting = false;
let paintedMs = 0;

function frame(nowMs) {
  painting = painters.size > 0;
  if (painting) requestAnimationFrame(frame);
  // The slack keeps every second frame of a 60 Hz screen from being missed by a hair.
  if (nowMs - paintedMs < FRAME_MS - 4) return;
  paintedMs = nowMs;
  for (const paint of painters) paint(nowMs);
}

/** Calls the latest `paint` 30 times a second while the box is on screen. */
export function useFrames(box, paint) {
  const latest = useRef(paint);
  latest.current = paint;
  useLayoutEffect(() => {
    const painter = (nowMs) => latest.current(nowMs);
    const observer = new IntersectionObserver((entries) => {
      if (entries.at(-1).isIntersecting) painters.add(painter);
      else painters.delete(painter);
      if (!painting) frame(performance.now());
    });
    observer.observe(box.current);
    return () => (observer.disconnect(), painters.delete(painter));
  }, []);
}
