// A feature's latest values, with its events and a rule's threshold.
import { measure, number } from "../core/format.js";
import { connected, gatewayTime, useLive } from "../core/live.js";
import { colour } from "../core/theme.js";
import { html, useRef, useState } from "../core/ui.js";
import { axis, FONT_FAMILY, secondsAgo, uPlot, useFrames, usePlot, useWidth } from "./plot.js";

const WINDOW_S = 20;
const REDRAW_MS = 90;
const MOST_EVENTS = 2000;

class History {
  times = [];
  values = [];
  events = [];

  add({ time_ns, offsets_s, values, events, gap }) {
    if (gap && this.times.length) this.#push(this.times.at(-1), null);
    values.forEach((value, at) => this.#push(time_ns / 1e9 + offsets_s[at], value));
    this.events = [...this.events, ...events.map((each) => each.time_ns / 1e9)].slice(-MOST_EVENTS);
    const old = this.times.findIndex((timeS) => timeS > this.times.at(-1) - WINDOW_S - 2);
    this.times.splice(0, old);
    this.values.splice(0, old);
  }

  #push(timeS, value) {
    this.times.push(Math.max(timeS, this.times.at(-1) ?? 0));
    this.values.push(value);
  }
}

function drawMarks(plot, { threshold, side, unit, eventsAgo }) {
  const {
    ctx,
    bbox: { left, top, width, height },
  } = plot;
  const px = uPlot.pxRatio;
  ctx.save();
  ctx.fillStyle = colour("muted");
  for (const ago of eventsAgo) ctx.fillRect(plot.valToPos(ago, "x", true), top + height - 7 * px, 1.5 * px, 7 * px);
  if (threshold != null) {
    const y = plot.valToPos(threshold, "y", true);
    ctx.fillStyle = ctx.strokeStyle = colour("series-1");
    ctx.globalAlpha = 0.09;
    ctx.fillRect(left, y, width, side === "above" ? top - y : top + height - y);
    ctx.globalAlpha = 1;
    ctx.lineWidth = 1.5 * px;
    ctx.setLineDash([6 * px, 4 * px]);
    ctx.stroke(new Path2D(`M${left} ${y}h${width}`));
    Object.assign(ctx, { font: `600 ${12 * px}px ${FONT_FAMILY}`, textAlign: "left", textBaseline: "middle" });
    ctx.fillText(
      `Fires ${side} ${number(threshold, 6)} ${unit ?? ""}`,
      left + 6 * px,
      y + (side === "above" ? -10 : 12) * px,
    );
  }
  ctx.restore();
}

/** `onPick` gets the level that the user clicks. */
export function FeaturePlot({ name, series, unit, threshold, side, onPick }) {
  const [box, width] = useWidth();
  const [latest, setLatest] = useState(null);
  const own = useRef({ history: new History(), eventsAgo: [], drawnMs: 0 }).current;
  Object.assign(own, { threshold, side, unit });

  const points_per_s = Math.ceil((2 * width) / WINDOW_S);
  useLive(width && { feature: name, points_per_s, ...(series && { value: series }) }, (message) => {
    if (message.type === "feature") own.history.add(message);
  });

  const range = (_, low, high) => {
    const shown = [low, high, own.threshold].filter((each) => each != null);
    return shown.length ? uPlot.rangeNum(Math.min(...shown), Math.max(...shown), 0.2, true) : [0, 1];
  };
  const describe = () => ({
    height: 220,
    padding: [10, 18, 0, 0],
    data: [[], []],
    scales: { x: { time: false, range: [-WINDOW_S, 0] }, y: { range } },
    axes: [axis({ values: secondsAgo, space: 70 }), axis({ size: 54 })],
    series: [{}, { stroke: colour("trace"), width: 1.5, points: { show: false } }],
    hooks: { draw: [(drawn) => drawMarks(drawn, own)] },
  });
  const plot = usePlot(box, width, describe, []);

  useFrames(box, (nowMs) => {
    const nowS = gatewayTime(nowMs);
    if (!plot.current || nowS === null || !connected.value || nowMs - own.drawnMs < REDRAW_MS) return;
    const { times, values, events } = own.history;
    own.drawnMs = nowMs;
    own.eventsAgo = events.map((timeS) => timeS - nowS).filter((ago) => ago > -WINDOW_S && ago <= 0);
    plot.current.setData(times.length ? [times.map((timeS) => timeS - nowS), values] : [[0], [null]]);
    setLatest(values.at(-1) ?? null);
  });

  const pick = (event) => {
    if (!onPick || event.target !== plot.current.over) return;
    const { min, max } = plot.current.scales.y;
    const step = 10 ** Math.floor(Math.log10((max - min) / 20));
    onPick(Number((Math.round(plot.current.posToVal(event.offsetY, "y") / step) * step).toPrecision(12)));
  };
  return html`
    <figure class="feature-plot stale ${onPick ? "pickable" : ""}">
      <figcaption>
        <span class="clock">Now: ${latest === null ? "waiting for a value" : measure(latest, unit)}</span>
        <span class="muted">${onPick ? "Click the plot to set the threshold" : "Ticks mark events"}</span>
      </figcaption>
      <div ref=${box} class="plot" role="img" aria-label="Live values of ${name}" onPointerUp=${pick} />
    </figure>
  `;
}
