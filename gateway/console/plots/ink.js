// Scrolling lanes on a canvas. Each frame moves the picture along and draws only what is new, so its cost hardly
// depends on the width or on the window.
import { colour } from "../core/theme.js";

const HATCH_PX = 8;

function hatching(context) {
  const tile = new OffscreenCanvas(HATCH_PX, HATCH_PX).getContext("2d");
  tile.strokeStyle = colour("edge");
  tile.stroke(new Path2D(`M0 ${HATCH_PX}L${HATCH_PX} 0`));
  return context.createPattern(tile.canvas, "repeat");
}

export class Ink {
  canvas = Object.assign(document.createElement("canvas"), { className: "ink" });
  #context = this.canvas.getContext("2d");
  #hatching = hatching(this.#context);
  #drawnScales = [];
  /** The right edge, in pixels from the origin. */
  #edge = -Infinity;
  #originS = null;

  constructor(rows, width, height, windowS) {
    this.rows = rows;
    this.canvas.width = Math.round(width * devicePixelRatio);
    this.canvas.height = Math.round(height * devicePixelRatio);
    this.pixelsPerS = this.canvas.width / windowS;
    Object.assign(this.#context, {
      strokeStyle: colour("trace"),
      lineWidth: devicePixelRatio * (rows.channels > 4 ? 1 : 1.25),
      lineJoin: "bevel",
    });
  }

  /** Shows the window that ends at `endS`, each lane at its own scale. */
  paint(endS, scales) {
    const { width } = this.canvas;
    this.#originS ??= endS;
    const edge = Math.round((endS - this.#originS) * this.pixelsPerS);
    const shift = edge - this.#edge;
    const kept = shift >= 0 && shift < width;
    if (kept && shift) this.#moveLeft(shift);
    this.#edge = edge;

    const changed = Math.min(kept ? width - shift : 0, this.#x(this.rows.changedFromS));
    this.rows.changedFromS = Infinity;
    const left = changed < width ? Math.max(0, Math.floor(changed) - 2) : width;
    if (left < width) this.#draw(left, 0, this.rows.channels, scales);
    scales.forEach(
      (scale, lane) => left > 0 && scale !== this.#drawnScales[lane] && this.#draw(0, lane, lane + 1, scales),
    );
    this.#drawnScales = [...scales];
  }

  #x(timeS) {
    return (timeS - this.#originS) * this.pixelsPerS - this.#edge + this.canvas.width;
  }

  #moveLeft(pixels) {
    this.#context.globalCompositeOperation = "copy";
    this.#context.drawImage(this.canvas, -pixels, 0);
    this.#context.globalCompositeOperation = "source-over";
  }

  #draw(left, firstLane, endLane, scales) {
    const [context, rows, { width, height }] = [this.#context, this.rows, this.canvas];
    const laneHeight = height / rows.channels;
    const [top, bottom] = [Math.round(firstLane * laneHeight), Math.round(endLane * laneHeight)];
    const timeAt = (x) => this.#originS + (x - width + this.#edge) / this.pixelsPerS;
    const [first, end] = [rows.before(timeAt(left - 2)), Math.min(rows.end, rows.before(timeAt(width + 2)) + 2)];
    context.save();
    context.beginPath();
    context.rect(left, top, width - left, bottom - top);
    context.clip();
    context.clearRect(left, top, width - left, bottom - top);
    this.#hatchGaps(first, end);
    for (let lane = firstLane; lane < endLane; lane++) {
      if (scales[lane]) this.#trace(lane, first, end, scales[lane], laneHeight);
    }
    context.restore();
  }

  #hatchGaps(first, end) {
    this.#hatching.setTransform({ e: -this.#edge % HATCH_PX });
    this.#context.fillStyle = this.#hatching;
    for (let row = first + 1; row < end; row++) {
      if (!this.rows.isAfterGap(row)) continue;
      const from = Math.max(0, this.#x(this.rows.time(row - 1)));
      this.#context.fillRect(from, 0, this.#x(this.rows.time(row)) - from, this.canvas.height);
    }
  }

  #trace(lane, first, end, { centre, half }, laneHeight) {
    const [context, rows] = [this.#context, this.rows];
    const [middle, reach] = [(lane + 0.5) * laneHeight, laneHeight / 2 - 2 * devicePixelRatio];
    let penDown = false;
    context.beginPath();
    for (let row = first; row < end; row++) {
      const share = Math.max(-1, Math.min(1, (rows.value(row, lane) - centre) / half));
      const [x, y] = [this.#x(rows.time(row)), middle - share * reach];
      if (penDown && !rows.isAfterGap(row)) context.lineTo(x, y);
      else context.moveTo(x, y);
      penDown = !Number.isNaN(share);
    }
    context.stroke();
  }
}
