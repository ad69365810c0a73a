// One channel's spectrum and spectrogram, from its raw samples.
import { number, unit } from "../core/format.js";
import { connected, useLive } from "../core/live.js";
import { colour } from "../core/theme.js";
import { html, useMemo, useState } from "../core/ui.js";
import { Card } from "../parts/basics.js";
import { Field } from "../parts/form.js";
import { Analyser, COLUMN_MS, HISTORY_S, PALETTE } from "./analyser.js";
import { axis, secondsAgo, useFrames, usePlot, useWidth } from "./plot.js";

const TOPS_HZ = [30, 60, 125, 250, 500, 1000, 5000];
const USUAL_TOP_HZ = { spikes: Infinity, emg: 500 };

const powersOfTen = (_, ticks) =>
  ticks.map((tick) =>
    tick > 0 && Math.abs(Math.log10(tick) - Math.round(Math.log10(tick))) < 1e-9 ? number(tick) : "",
  );

export function Spectra({ source, lane, rateHz, children }) {
  const [chosenHz, setChosenHz] = useState(null);
  const topHz = Math.min(rateHz / 2, chosenHz ?? USUAL_TOP_HZ[lane.type] ?? 125);
  const analyser = useMemo(() => new Analyser(rateHz, topHz), [source, lane.number, rateHz, topHz]);
  const [{ peakHz, floor, ceiling }, setFigures] = useState({});
  const [[spectrumBox, width], [historyBox]] = [useWidth(), useWidth()];
  useLive(
    { stream: source, channels: [lane.number] },
    (message) => message.type === "samples" && analyser.add(message),
  );

  const spectrum = usePlot(
    spectrumBox,
    width,
    () => ({
      height: 210,
      padding: [10, 22, 0, 0],
      data: [[], []],
      scales: {
        x: { time: false, range: [0, topHz] },
        y: { distr: 3, range: () => [analyser.floor, analyser.ceiling] },
      },
      axes: [
        axis({ values: (_, ticks) => ticks.map((hz) => `${hz} Hz`), space: 60 }),
        axis({ size: 46, values: powersOfTen, filter: (_, ticks) => ticks }),
      ],
      series: [{}, { stroke: colour("trace"), width: 1.25, points: { show: false } }],
    }),
    [analyser],
  );

  const history = usePlot(
    historyBox,
    width,
    () => ({
      height: 210,
      padding: [10, 22, 0, 0],
      data: [
        [-HISTORY_S, 0],
        [null, null],
      ],
      scales: { x: { time: false, range: [-HISTORY_S, 0] }, y: { range: [0, topHz] } },
      axes: [axis({ values: secondsAgo, space: 70 }), axis({ size: 46 })],
      series: [{}, {}],
      hooks: {
        draw: [({ ctx, bbox }) => ctx.drawImage(analyser.picture, bbox.left, bbox.top, bbox.width, bbox.height)],
      },
    }),
    [analyser],
  );

  const update = (nowMs) => {
    if (!spectrum.current || !connected.value || nowMs - analyser.steppedMs < COLUMN_MS) return;
    analyser.step(nowMs);
    spectrum.current.setData(analyser.amplitudes ? [analyser.frequencies, analyser.amplitudes] : [[0], [null]]);
    history.current.redraw(false);
    setFigures({ peakHz: analyser.peakHz, floor: analyser.floor, ceiling: analyser.ceiling });
  };
  useFrames(spectrumBox, update);
  useFrames(historyBox, update);

  const tops = [...TOPS_HZ.filter((hz) => hz < rateHz / 2), rateHz / 2].map((hz) => [hz, `${number(hz)} Hz`]);
  const density = `${unit(lane.unit)}/√Hz`;
  return html`
    <${Card}>
      <div class="toolbar">${children}<${Field} label="Up to" options=${tops} value=${topHz} onChange=${setChosenHz} /></div>
      <figure class="stale">
        <figcaption class="row between">
          <span>Spectrum <span class="muted">(${density}, unfiltered)</span></span>
          ${peakHz && html`<span class="muted clock">Peak at ${number(peakHz)} Hz</span>`}
        </figcaption>
        <div ref=${spectrumBox} class="plot" role="img" aria-label="Spectrum of ${lane.label}" />
      </figure>
      <figure class="stale">
        <figcaption>Spectrogram <span class="muted">(Hz)</span></figcaption>
        <div ref=${historyBox} class="plot" role="img" aria-label="Spectrogram of ${lane.label}" />
        <p class="hint colour-scale">
          ${number(floor)}<i style=${{ background: `linear-gradient(to right, ${PALETTE.map((rgb) => `rgb(${rgb})`)})` }} />${number(ceiling)} ${density}
        </p>
      </figure>
    <//>
  `;
}
