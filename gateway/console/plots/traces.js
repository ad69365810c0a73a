// A stream's channels as scrolling lanes. uPlot draws the frame, which stands still, and Ink the signals.
import { amount } from "../core/format.js";
import { VERDICTS } from "../core/health.js";
import { connected, gatewayTime, liveTrouble, useLive } from "../core/live.js";
import { html, useCell, useMemo, useRef, useState } from "../core/ui.js";
import { Icon } from "../parts/icon.js";
import { Ink } from "./ink.js";
import { axis, secondsAgo, useFrames, usePlot, useWidth } from "./plot.js";
import { Rows } from "./rows.js";
import { fitScale } from "./scale.js";

/** The right edge is this far in the past, so that samples are there when it reaches them. */
const LAG_S = 0.25;
const SILENT_S = 3;
const RESCALE_MS = 400;
const MOST_COLUMNS = 2000;
const AXIS_PX = 26;

function delayWords(silentS, ageS, rateHz) {
  const patienceS = SILENT_S * (rateHz >= 1 ? 1 : 3);
  if (silentS > patienceS) return "No samples are arriving";
  return Number.isFinite(ageS) && ageS - silentS > patienceS ? `Samples are ${Math.round(ageS)} s late` : null;
}

function Lane({ lane, scale, verdict = "good", height }) {
  const poor = verdict !== "good";
  const range = scale && `±${amount(scale.half, lane.unit)}`;
  return html`
    <div class="lane ${poor ? "warn" : ""}" style=${{ height: `${height}px` }} title="${lane.label} ${range ?? ""} ${poor ? VERDICTS[verdict] : ""}">
      <b>${poor && html`<${Icon} name="warning" />`}${lane.label}</b>
      ${height >= 30 && html`<span class=${poor ? "" : "muted"}>${poor ? VERDICTS[verdict] : range}</span>`}
    </div>
  `;
}

/** `lanes` are channels with their `number`. `scale` is half a lane's range, or null to follow the signal. */
export function Traces({ source, rateHz, lanes, windowS, filters, scale = null, laneHeight, quality, axis: timed }) {
  const [box, width] = useWidth();
  const channels = lanes.map(({ number }) => number);
  const rows = useMemo(() => new Rows(lanes.length), [JSON.stringify([source, channels, filters])]);
  const [scales, setScales] = useState([]);
  const [delay, setDelay] = useState(null);
  const [refusal, setRefusal] = useState(null);
  const trouble = useCell(liveTrouble);
  const own = useRef({ ink: null, rescaledMs: 0, heardMs: null }).current;
  const height = laneHeight * lanes.length;

  const points_per_s = Math.ceil((2 * Math.min(width, MOST_COLUMNS)) / windowS);
  useLive(width && { stream: source, channels, ...(rateHz && { points_per_s, ...filters }) }, (message) => {
    if (message.type === "samples") rows.add(message);
    if (message.type === "samples" || message.type === "subscribed") own.heardMs = performance.now();
    if (message.type === "samples" || message.type === "error") setRefusal(message.problem?.detail ?? null);
  });

  const frame = () => {
    const ink = (own.ink = new Ink(rows, width, height, windowS));
    const edges = lanes.slice(1).map((_, at) => at + 1);
    const inside = (plot, ticks) =>
      secondsAgo(plot, ticks).map((text, at) => (ticks[at] > -windowS * 0.97 && ticks[at] < 0 ? text : ""));
    return {
      height: height + (timed ? AXIS_PX : 0),
      padding: [0, 0, 0, 0],
      data: [
        [-windowS, 0],
        [null, null],
      ],
      series: [{}, {}],
      scales: { x: { time: false, range: [-windowS, 0] }, y: { range: [0, lanes.length] } },
      axes: [
        axis({ size: timed ? AXIS_PX : 0, space: 60, values: timed ? inside : () => [] }),
        axis({ size: 0, space: 1, splits: edges, values: () => [] }),
      ],
      hooks: { init: [(plot) => plot.over.append(ink.canvas)] },
    };
  };
  usePlot(box, width, frame, [rows, height, windowS, timed]);

  useFrames(box, (nowMs) => {
    const nowS = gatewayTime(nowMs);
    if (!own.ink || nowS === null || !connected.value) return;
    let shown = scales;
    if (nowMs - own.rescaledMs > RESCALE_MS) {
      own.rescaledMs = nowMs;
      const fitted = lanes.map((_, at) =>
        fitScale(scales[at], rows.extent(at, nowS - LAG_S - windowS), scale, filters.high_pass_hz),
      );
      if (fitted.length !== scales.length || fitted.some((each, at) => each !== scales[at]))
        setScales((shown = fitted));
      // A gateway can take seconds to load its filters, and that is no fault of the device.
      if (own.heardMs === null) setDelay("Starting…");
      else setDelay(delayWords((nowMs - own.heardMs) / 1000, nowS - rows.lastS, rateHz));
    }
    own.ink.paint(nowS - LAG_S, shown.slice(0, lanes.length));
  });

  const note = refusal ?? trouble ?? delay;
  const verdictOf = ({ number }) => quality?.find(({ channel }) => channel === number)?.verdict;
  return html`
    <div class="traces stale" role="img" aria-label="Live traces of ${source}" style=${{ "--gutter": timed ? "86px" : "70px" }}>
      <div class="lanes">${lanes.map((lane, at) => html`<${Lane} lane=${lane} scale=${scales[at]} verdict=${verdictOf(lane)} height=${laneHeight} />`)}</div>
      <div ref=${box} class="plot" />
      ${note && html`<p class="plot-note">${note}</p>`}
    </div>
  `;
}
