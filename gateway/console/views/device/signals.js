// A device's live traces, spectrum and spectrogram.
import { amount } from "../../core/format.js";
import { numbered } from "../../core/health.js";
import { html, usePreference, useState } from "../../core/ui.js";
import { Card, Empty } from "../../parts/basics.js";
import { useQuality } from "../../parts/device-badges.js";
import { binder, Field } from "../../parts/form.js";
import { Spectra } from "../../plots/spectra.js";
import { Traces } from "../../plots/traces.js";

const WINDOWS_S = [0.5, 1, 2, 5, 10, 30, 60];
const SCALES_UV = [25, 50, 100, 200, 500, 1000, 2000, 5000, 20_000, 200_000];
const EDGES_HZ = {
  high_pass_hz: [0.1, 0.5, 1, 5, 20, 300],
  low_pass_hz: [15, 40, 100, 200, 500, 5000],
  notch_hz: [50, 60],
};
const USUAL = { window_s: 5, scale: null, high_pass_hz: 0.5, low_pass_hz: null, notch_hz: null };

function StreamView({ device, name, picker }) {
  const stream = device.streams[name];
  const voltage = stream.channels.every(({ unit }) => unit === "uV");
  const [view, setView] = usePreference(
    `view.${device.name}.${name}`,
    voltage ? USUAL : { ...USUAL, high_pass_hz: null },
  );
  const [channel, setChannel] = useState(1);
  const quality = useQuality(device);
  const bind = binder(view, setView);
  const possible = (hz) => hz < stream.rate_hz / 2;
  const filters = Object.fromEntries(
    Object.keys(EDGES_HZ)
      .filter((key) => view[key] && possible(view[key]))
      .map((key) => [key, view[key]]),
  );
  // The two edges of a band cannot cross.
  const ordered = {
    high_pass_hz: (hz) => hz < (filters.low_pass_hz ?? Infinity),
    low_pass_hz: (hz) => hz > (filters.high_pass_hz ?? 0),
  };
  const filter = (key, label) => html`
    <${Field} label=${label} blank="Off" ...${bind(key)} value=${filters[key]}
      options=${EDGES_HZ[key]
        .filter(possible)
        .filter(ordered[key] ?? Boolean)
        .map((hz) => [hz, `${hz} Hz`])} />
  `;
  const lanes = numbered(stream);
  const source = `${device.name}/${name}`;
  const analysed = lanes[channel - 1] ?? lanes[0];
  return html`
    <div class="signals ${stream.rate_hz ? "" : "alone"}">
      <${Card}>
        <div class="toolbar">
          ${picker}
          <${Field} label="Window" options=${WINDOWS_S.map((s) => [s, `${s} s`])} ...${bind("window_s")} />
          ${voltage && html`<${Field} label="Scale" blank="Auto" options=${SCALES_UV.map((uv) => [uv, `±${amount(uv, "uV")}`])} ...${bind("scale")} />`}
          ${stream.rate_hz > 0 && [filter("high_pass_hz", "High-pass"), filter("low_pass_hz", "Low-pass"), filter("notch_hz", "Notch")]}
        </div>
        <${Traces} source=${source} rateHz=${stream.rate_hz} lanes=${lanes} windowS=${view.window_s} filters=${filters} scale=${view.scale}
          laneHeight=${Math.max(lanes.length > 32 ? 20 : 34, Math.min(200, Math.floor(540 / lanes.length)))}
          quality=${name === "exg" ? quality : null} axis />
        <p class="hint">Filters change only this picture: recordings keep the raw samples. Hatching marks missing samples.</p>
      <//>
      ${
        stream.rate_hz > 0 &&
        html`
        <${Spectra} source=${source} lane=${analysed} rateHz=${stream.rate_hz}>
          <${Field} label="Channel" options=${lanes.map((each) => [each.number, each.label])} value=${analysed.number} onChange=${setChannel} />
        <//>
      `
      }
    </div>
  `;
}

export function Signals({ device }) {
  const streams = Object.keys(device.streams);
  const [chosen, setChosen] = useState("exg");
  const name = streams.includes(chosen) ? chosen : streams[0];
  if (!name)
    return html`<${Card}><${Empty} title="No signals yet">They appear once the device has connected and described itself.<//><//>`;
  const picker =
    streams.length > 1 && html`<${Field} label="Stream" options=${streams} value=${name} onChange=${setChosen} />`;
  return html`<${StreamView} key=${name} device=${device} name=${name} picker=${picker} />`;
}
