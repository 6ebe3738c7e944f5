// What dragging over the traces does: it measures with the ruler, or it marks an event.

import { fill, write } from "./dom.js";
import { EPOCH_S } from "./stages.js";

/** @import { Session } from "./session.js" */
/** @import { Picture, Row, Traces } from "./traces.js" */

/** @typedef {{from: number, to: number, row: Row, heights: number[]}} Drag Its times count from the recording's start. */

const LEAST_DRAG_PX = 4;
const FEWEST_CYCLES = 3;
const FASTEST_HZ = 40;
const SLOWEST_WAVE_S = 2.5;

export class Marker {
  /** The event that a drag marks. Without one, a drag measures. */
  tool = "";
  #epoch = -1;
  /** The stretches that have been measured in this epoch. @type {Drag[]} */ #measured = [];
  /** @type {Drag | undefined} */ #drag;
  /** @type {Picture | undefined} */ #picture;
  #reading = "";

  /**
   * @param {Traces} traces
   * @param {Session} session
   * @param {() => void} onChange
   */
  constructor(traces, session, onChange) {
    this.session = session;
    const { canvas } = traces;
    canvas.onpointerdown = ({ offsetX: x, offsetY: y, button, pointerId }) => {
      const rows = this.#picture?.rows.toSorted((a, b) => Math.abs(a.middle - y) - Math.abs(b.middle - y));
      if (button || !this.#picture || !rows?.length || !canvas.dataset.epoch) return;
      const at = this.#picture.timeAt(x);
      [this.#drag, traces.chosen] = [{ from: at, to: at, row: rows[0], heights: [y, y] }, rows[0].trace];
      canvas.setPointerCapture(pointerId);
    };
    canvas.onpointermove = ({ offsetX: x, offsetY: y }) => {
      if (!(this.#drag && this.#picture)) return;
      [this.#drag.to, this.#drag.heights[1]] = [this.#picture.timeAt(x), y];
      if (!this.tool) this.#reading = this.#read(this.#drag, this.#picture);
      onChange();
    };
    canvas.onpointerup = () => {
      if (this.#drag && this.#picture) this.#finish(this.#drag, this.#picture);
      this.#drag = undefined;
      onChange();
    };
    canvas.onpointercancel = () => (this.#drag = undefined);
  }

  get text() {
    if (!this.tool) return this.#reading;
    if (this.#drag) return `An ${this.tool} of ${Math.abs(this.#drag.to - this.#drag.from).toFixed(1)} s`;
    return `Drag to mark an ${this.tool}, or click one to remove it. Esc ends this.`;
  }

  /** @param {string} tool */
  take(tool) {
    this.tool = tool === this.tool ? "" : tool;
  }

  reset() {
    [this.tool, this.#measured, this.#drag, this.#reading] = ["", [], undefined, ""];
  }

  /** @param {number} epoch */
  moveTo(epoch) {
    if (epoch !== this.#epoch) [this.#epoch, this.#measured, this.#drag, this.#reading] = [epoch, [], undefined, ""];
  }

  /** @param {Picture} picture */
  draw(picture) {
    const { pen, x, top, bottom } = (this.#picture = picture);
    const drawn = this.#drag && this.tool ? [{ ...ordered(this.#drag), name: this.tool, mark: "new" }] : [];
    const [first, last] = [picture.timeAt(-Infinity), picture.timeAt(Infinity)];
    const events = [...this.session.events, ...drawn].filter(({ start, stop }) => stop >= first && start <= last);
    events.forEach(({ start, stop, name, mark }, i) => {
      const [left, right] = [x(Math.max(start, first)), x(Math.min(stop, last))];
      const colour = !mark ? "#5a6773" : name === "arousal" ? "#7a3db8" : "#8a5a00";
      const [y, text] = [top + 4 * (i % 3), name.slice(0, 40)];
      if (mark) fill(pen, `${colour}22`, left, top, right - left, bottom - top);
      fill(pen, colour, left, y, Math.max(2, right - left), 3);
      if (last - first > 2 * EPOCH_S && right - left < pen.measureText(text).width) return;
      fill(pen, "white", left, top - 13, pen.measureText(text).width + 2, 13);
      write(pen, text, left, top - 6, { colour });
    });
    for (const drag of [...this.#measured, ...(this.#drag && !this.tool ? [this.#drag] : [])]) {
      const { start, stop } = ordered(drag);
      const row = picture.rows.find(({ trace }) => trace === drag.row.trace);
      const [left, right] = [start, stop].map((at) => x(Math.max(first, Math.min(last, at))));
      if (row) fill(pen, "#ffd23f55", left, row.middle - row.height / 2, right - left, row.height);
    }
    for (const y of this.#drag && !this.tool ? this.#drag.heights : []) {
      fill(pen, "#8a5a00", x(first), y, x(last) - x(first), 1);
    }
  }

  /**
   * @param {Drag} drag
   * @param {Picture} picture
   */
  #finish(drag, picture) {
    const { session, tool } = this;
    const { start, stop } = ordered(drag);
    const isClick = picture.x(stop) - picture.x(start) < LEAST_DRAG_PX;
    if (!tool) {
      if (!isClick) this.#measured.push(drag);
      else if (Math.abs(drag.heights[1] - drag.heights[0]) < LEAST_DRAG_PX) this.reset();
    } else if (isClick) {
      const hit = session.events.findLast((event) => event.mark && event.start <= start && start <= event.stop);
      if (hit?.mark) session.set([[hit.mark, null]]);
    } else {
      const [from, to] = [start, stop].map(
        (at) => 10 * Math.round(100 * Math.max(0, Math.min(session.epochs * EPOCH_S, at))),
      );
      if (to > from) session.set([[`event:${from}:${to - from}:${tool}`, 1]]);
    }
  }

  /**
   * @param {Drag} drag
   * @param {Picture} picture
   */
  #read(drag, picture) {
    const [{ start, stop }, { trace, samples, scale }] = [ordered(drag), drag.row];
    const [first, last] = [start, stop].map((at) => Math.round((at - picture.timeAt(-Infinity)) * trace.rate_hz));
    const values = samples.subarray(first, last + 1).filter(Number.isFinite);
    const size = (/** @type {number} */ value) => `${Number(value.toPrecision(3))} ${trace.unit || "units"}`;
    const spread =
      values.reduce((a, b) => Math.max(a, b), -Infinity) - values.reduce((a, b) => Math.min(a, b), Infinity);
    const [seconds, rhythm] = [stop - start, strongestRhythm(values, trace.rate_hz)];
    const share = covered([...this.#measured, drag].map(ordered), this.#epoch * EPOCH_S) / EPOCH_S;
    const height = Math.abs(drag.heights[1] - drag.heights[0]);
    const parts = [
      `${seconds.toFixed(2)} s`,
      values.length > 1 && seconds <= SLOWEST_WAVE_S && `${(1 / seconds).toFixed(2)} Hz as one wave`,
      rhythm && `rhythm ${rhythm.toFixed(1)} Hz`,
      values.length > 1 && `${size(spread)} peak to peak`,
      height >= LEAST_DRAG_PX && `height ${size(height / Math.abs(scale))}`,
      `${Math.round(100 * share)}% of the epoch is marked`,
    ];
    return parts.filter(Boolean).join(" · ");
  }
}

/** @param {Drag} drag */
const ordered = ({ from, to }) => ({ start: Math.min(from, to), stop: Math.max(from, to) });

/**
 * Returns the seconds of an epoch that lie in any of the stretches.
 * @param {{start: number, stop: number}[]} stretches
 * @param {number} onset
 */
function covered(stretches, onset) {
  let [seconds, reached] = [0, onset];
  for (const { start, stop } of stretches.sort((a, b) => a.start - b.start)) {
    seconds += Math.max(0, Math.min(stop, onset + EPOCH_S) - Math.max(start, reached));
    reached = Math.max(reached, stop);
  }
  return seconds;
}

/**
 * Returns the highest peak of the spectrum among those that have a few cycles in the stretch, if there is one.
 * @param {Float32Array} values
 * @param {number} rate
 */
function strongestRhythm(values, rate) {
  const { length } = values;
  if (length > EPOCH_S * rate) return undefined;
  const mean = values.reduce((a, b) => a + b, 0) / length;
  const tapered = values.map((value, i) => (value - mean) * Math.sin((Math.PI * i) / length) ** 2);
  const [lowest, step] = [(FEWEST_CYCLES * rate) / length, 0.05];
  const sizes = Array.from({ length: (Math.min(FASTEST_HZ, rate / 2) - lowest) / step }, (_, k) => {
    // Goertzel's recursion needs one cosine for each frequency, and not one for each sample.
    const turn = 2 * Math.cos((2 * Math.PI * (lowest + k * step)) / rate);
    let [last, before] = [0, 0];
    for (const value of tapered) [last, before] = [value + turn * last - before, last];
    return last ** 2 + before ** 2 - turn * last * before;
  });
  const peaks = sizes.map((size, k) => (size > sizes[k - 1] && size >= sizes[k + 1] ? size : 0));
  const highest = Math.max(0, ...peaks);
  return highest > Math.max(0, ...sizes) / 4 ? lowest + step * peaks.indexOf(highest) : undefined;
}
