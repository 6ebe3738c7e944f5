// The settings of the display: the dialog that chooses the traces, and what is remembered for the next night.

import { TIME_SCALES } from "./cursor.js";
import { find, make } from "./dom.js";
import { request } from "./server.js";

/** @import { Cursor } from "./cursor.js" */
/** @import { Traces } from "./traces.js" */
/** @import { Trace } from "./types.js" */

/**
 * @typedef {object} Settings
 * @property {number} [seconds]
 * @property {boolean} [negativeIsUp]
 * @property {boolean} [buttons]
 * @property {Record<string, Partial<Trace>>} [traces] By label, what differs from the trace's first settings.
 */

const NUMBERS = /** @type {const} */ (["range", "highpass_hz", "lowpass_hz", "notch_hz"]);
const KEPT = /** @type {const} */ ([...NUMBERS, "shown", "reference"]);

/**
 * @param {(typeof NUMBERS)[number]} name
 * @param {unknown} value
 * @returns {value is number}
 */
function isAllowed(name, value) {
  const [least, most] = name === "range" ? [1e-9, 1e9] : [0.01, 1000];
  return typeof value === "number" && ((value >= least && value <= most) || (value === 0 && name !== "range"));
}

export class Display {
  /** @type {Promise<unknown>} */ #sending = Promise.resolve();

  /**
   * @param {Traces} traces
   * @param {Cursor} cursor
   * @param {Settings} settings They come from a file, which may hold anything.
   */
  constructor(traces, cursor, settings) {
    this.traces = traces;
    this.cursor = cursor;
    this.first = structuredClone(traces.all);
    this.ofOtherNights = { ...settings.traces };
    for (const trace of traces.all) {
      const own = settings.traces?.[trace.label] ?? {};
      for (const name of NUMBERS) if (isAllowed(name, own[name])) trace[name] = own[name];
      trace.shown = Boolean(own.shown ?? trace.shown);
      trace.reference = traces.all.find(({ label }) => label === own.reference)?.label;
    }
    traces.chosen = traces.shown[0] ?? traces.chosen;
    traces.negativeIsUp = settings.negativeIsUp !== false;
    cursor.seconds = TIME_SCALES.find((seconds) => seconds === settings.seconds) ?? cursor.seconds;
    find("#tools").hidden = !settings.buttons;
    this.kept = JSON.stringify(this.#settings);
  }

  keep() {
    if (this.kept === (this.kept = JSON.stringify(this.#settings))) return;
    // They are sent in turn, so that the last is kept. Losing them is no reason to disturb the scorer.
    this.#sending = this.#sending.then(() => request("display", this.#settings)).catch(() => {});
  }

  /** @param {() => void} onChange */
  edit(onChange) {
    const { all } = this.traces;
    find("#channels tbody").replaceChildren(...all.map((trace) => rowFor(trace, all, onChange)));
    find("#reset").onclick = () => {
      all.forEach((trace, i) => Object.assign(trace, { reference: undefined }, this.first[i]));
      this.edit(onChange);
      onChange();
    };
    /** @type {HTMLDialogElement} */ (find("#channels")).showModal();
  }

  get #settings() {
    const own = this.traces.all.map((trace, i) => {
      const changed = KEPT.filter((name) => trace[name] !== this.first[i][name]).map((name) => [name, trace[name]]);
      return [trace.label, changed.length ? Object.fromEntries(changed) : undefined];
    });
    return {
      version: 1,
      seconds: this.cursor.seconds,
      negativeIsUp: this.traces.negativeIsUp,
      buttons: !find("#tools").hidden,
      traces: { ...this.ofOtherNights, ...Object.fromEntries(own) },
    };
  }
}

/**
 * @param {Trace} trace
 * @param {Trace[]} all
 * @param {() => void} onChange
 */
function rowFor(trace, all, onChange) {
  const box = Object.assign(make("input"), { type: "checkbox", checked: trace.shown });
  box.onchange = () => {
    trace.shown = box.checked;
    onChange();
  };
  const others = all.filter((other) => other !== trace && other.unit === trace.unit).map(({ label }) => label);
  const reference = make("select", new Option("As recorded", ""), ...others.map((label) => new Option(label, label)));
  Object.assign(reference, { value: trace.reference ?? "", ariaLabel: `${trace.label}: reference` });
  reference.onchange = () => {
    trace.reference = reference.value || undefined;
    onChange();
  };
  const fields = NUMBERS.map((name) => {
    const shownValue = () => String(Number(trace[name].toPrecision(3)));
    const field = Object.assign(make("input"), { type: "number", step: "any", min: "0", value: shownValue() });
    field.ariaLabel = `${trace.label}: ${name}`;
    field.onchange = () => {
      if (isAllowed(name, field.valueAsNumber)) trace[name] = field.valueAsNumber;
      field.value = shownValue();
      onChange();
    };
    return make("td", field);
  });
  return make("tr", make("th", make("label", box, " ", trace.label)), make("td", reference), ...fields);
}
