// Keeps everything on the page in step with the review.

import { Cursor } from "./cursor.js";
import { Display } from "./display.js";
import { find } from "./dom.js";
import { Marker } from "./marker.js";
import { Overview } from "./overview.js";
import { say, showEpoch, showProgress, showTools } from "./panel.js";
import { messageOf } from "./server.js";
import { listed, Session } from "./session.js";
import { Traces } from "./traces.js";

export class Screen {
  /** A remark on the last key, which the next one clears. */
  notice = "";
  #signalFault = "";
  #isLoading = false;

  /**
   * @param {import("./types.js").Night} night
   * @param {import("./types.js").Saved} saved
   * @param {Uint8Array} spectrogram
   * @param {import("./display.js").Settings} settings
   */
  constructor(night, saved, spectrogram, settings) {
    this.session = new Session(night, saved, this.show);
    this.cursor = new Cursor(this.session);
    this.overview = new Overview(find("#overview"), this.session, spectrogram);
    this.traces = new Traces(find("#traces"), this.session);
    this.marker = new Marker(this.traces, this.session, this.show);
    this.display = new Display(this.traces, this.cursor, settings);
  }

  /** Whether the epoch's signals could not be fetched. */
  get lacksSignals() {
    return Boolean(this.#signalFault);
  }

  get isDrawn() {
    return this.traces.canvas.dataset.epoch === String(this.cursor.epoch);
  }

  show = () => {
    const { session, cursor } = this;
    session.lookAt(cursor.selection);
    this.marker.moveTo(cursor.epoch);
    this.display.keep();
    showEpoch(session, cursor);
    showTools(session, cursor, this.marker.tool);
    showProgress(session);
    this.overview.draw(cursor);
    this.#showMessages();
    this.#showSignals();
  };

  #showMessages() {
    const { failure, unreadable, alerts, unsavedTargets, night } = this.session;
    const faults = [
      failure
        ? `These changes are not saved: ${listed(unsavedTargets)}. ${failure}`
        : unreadable || this.#signalFault || night.read_only,
      ...alerts,
      alerts.size ? "The page shows what is saved. Press Esc to close this." : "",
    ];
    say("#fault", faults.filter(Boolean).join(" "));
    const range = `${this.cursor.selection.length} epochs are selected. A stage key sets them all, and Esc drops them.`;
    say("#notice", this.notice || (this.cursor.anchor === null ? this.marker.text : range));
  }

  /** Only one page is fetched at a time, so a key that is held down leaves no backlog. */
  async #showSignals() {
    if (this.#isLoading) return;
    const { traces, cursor, session } = this;
    this.#isLoading = true;
    try {
      let address, page;
      while (address !== traces.address(cursor.epoch, cursor.view)) {
        address = traces.address(cursor.epoch, cursor.view);
        page = await traces.load(address);
      }
      this.marker.draw(traces.draw(cursor.epoch, cursor.view, /** @type {ArrayBuffer} */ (page)));
      this.#signalFault = "";
      if (cursor.epoch + 1 < session.epochs) traces.load(traces.address(cursor.epoch + 1, cursor.view));
    } catch (error) {
      traces.clear(); // another epoch's signals must not be scored as this one's
      this.#signalFault = messageOf(error);
    }
    this.#isLoading = false;
    this.#showMessages();
  }
}
