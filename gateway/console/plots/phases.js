// One figure across the phases, with a line for each subject. Each subject has a shape as well as a colour.
import { colour } from "../core/theme.js";
import { html } from "../core/ui.js";
import { axis, uPlot, usePlot, useWidth } from "./plot.js";

const COLOURS = 6;
const SHAPES = [
  "M0-5A5 5 0 1 0 0 5A5 5 0 1 0 0-5",
  "M-4.5-4.5h9v9h-9z",
  "M0-6l6 10h-12z",
  "M0-6l6 6-6 6-6-6z",
  "M0 6l6-10h-12z",
  "M-2-6h4v4h4v4h-4v4h-4v-4h-4v-4h4z",
  "M-6-2.5h12v5h-12z",
];

export const PhaseLegend = ({ names }) => html`
  <div class="row legend">
    ${names.map(
      (name, at) => html`
      <span><svg viewBox="-7 -7 14 14" aria-hidden="true"><path d=${SHAPES[at % SHAPES.length]} style=${{ fill: `var(--series-${at % COLOURS})` }} /></svg>${name}</span>
    `,
    )}
  </div>
`;

function drawPoints(plot, index) {
  const { ctx, data } = plot;
  const shape = new Path2D(SHAPES[(index - 1) % SHAPES.length]);
  ctx.save();
  ctx.fillStyle = colour(`series-${(index - 1) % COLOURS}`);
  data[index].forEach((value, at) => {
    if (value === null) return;
    ctx.setTransform(uPlot.pxRatio, 0, 0, uPlot.pxRatio, plot.valToPos(at, "x", true), plot.valToPos(value, "y", true));
    ctx.fill(shape);
  });
  ctx.restore();
}

export function PhasePlot({ title, phases, series }) {
  const [box, width] = useWidth();
  const describe = () => {
    const places = phases.map((_, at) => at);
    const step = Math.ceil((phases.length * 48) / width);
    const letters = Math.floor(((width - 50) * step) / phases.length / 6.5);
    const shortened = (label) => (label.length > letters ? `${label.slice(0, letters - 1)}…` : label);
    return {
      height: 180,
      padding: [12, 8, 0, 0],
      data: [places, ...series],
      scales: { x: { time: false, range: [-0.5, phases.length - 0.5] } },
      axes: [
        axis({
          grid: { show: false },
          splits: places.filter((at) => at % step === 0),
          values: (_, ticks) => ticks.map((at) => shortened(phases[at])),
        }),
        axis({ size: 48 }),
      ],
      series: [
        {},
        ...series.map((_, at) => ({
          stroke: colour(`series-${at % COLOURS}`),
          width: 1.5,
          points: { show: drawPoints },
        })),
      ],
    };
  };
  usePlot(box, width, describe, [JSON.stringify([phases, series])]);
  return html`<figure><figcaption>${title}</figcaption><div ref=${box} class="plot" role="img" aria-label="${title} by phase" /></figure>`;
}
