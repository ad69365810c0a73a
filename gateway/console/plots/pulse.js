// One pulse, to scale in time and in current.
import { measure } from "../core/format.js";
import { html } from "../core/ui.js";

const [WIDTH, HEIGHT, SIDE, REACH] = [440, 130, 110, 44];

export function PulseShape({ train }) {
  const sign = train.leading === "cathodic" ? -1 : 1;
  const phases = [{ ua: sign * train.amplitude_ua, us: train.width_us, from: 0 }];
  if (train.shape === "biphasic") {
    const [ua, us] = [train.return_amplitude_ua ?? train.amplitude_ua, train.return_width_us ?? train.width_us];
    phases.push({ ua: -sign * ua, us, from: train.width_us + train.gap_us });
  }
  const length = phases.at(-1).from + phases.at(-1).us || 1;
  const peak = Math.max(...phases.map(({ ua }) => Math.abs(ua))) || 1;
  const x = (us) => SIDE + (us / length) * (WIDTH - 2 * SIDE);
  const y = (ua) => HEIGHT / 2 - (ua / peak) * REACH;
  const outline = phases.map(({ ua, us, from }) => `H${x(from)}V${y(ua)}H${x(from + us)}V${y(0)}`).join("");
  return html`
    <svg class="pulse" viewBox="0 0 ${WIDTH} ${HEIGHT}" role="img" aria-label="A ${train.shape} pulse, ${train.leading} first">
      <path d="M0 ${y(0)}${outline}H${WIDTH}" />
      ${phases.map(
        ({ ua, us, from }) => html`
        <text x=${x(from + us / 2)} y=${y(ua) + (ua < 0 ? 15 : -6)}>${measure(ua, "µA")} for ${measure(us, "µs")}</text>
      `,
      )}
    </svg>
  `;
}
