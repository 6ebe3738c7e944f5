// Shows the text around the signals: the epoch, the progress, the statistics, and whether everything is saved.

import { find, make } from "./dom.js";
import { COLOURS, EPOCH_S, stageName, STAGES, timeText } from "./stages.js";

/** @import { Cursor } from "./cursor.js" */
/** @import { Session } from "./session.js" */

/**
 * Shows the text, or hides the element if there is none.
 * @param {string} selector
 * @param {string} text
 */
export function say(selector, text) {
  const element = find(selector);
  if (element.textContent !== text) element.textContent = text; // a screen reader would repeat it
  element.hidden = !text;
}

/** @param {import("./types.js").Night} night */
export function showNight(night) {
  document.title = `${night.name}: review`;
  say("#name", night.name + (night.simulated ? " (simulated)" : ""));
  say("#model", `Model: ${night.model}`);
  find("#warnings").hidden = !night.warnings.length;
  say("#warnings summary", `Warnings (${night.warnings.length})`);
  find("#warnings ul").replaceChildren(...night.warnings.map((warning) => make("li", warning)));
}

/**
 * @param {Session} session
 * @param {Cursor} cursor
 */
export function showEpoch(session, cursor) {
  const { night } = session;
  const { epoch, selection } = cursor;
  const [own, model] = [session.value(epoch), night.model_stages[epoch]];
  const facts = [`Epoch ${epoch}`, timeText(night, epoch * EPOCH_S), night.flags[epoch].replace("no_eeg", "no EEG")];
  if (session.value("lights_off") === epoch) facts.push("lights off");
  if (session.value("lights_on") === epoch) facts.push("lights on");
  if (cursor.anchor !== null) facts.push(`${selection.length} selected`);
  say("#place", facts.filter(Boolean).join(" · "));
  say("#stage-name", stageName(own ?? model));
  say(
    "#stage-source",
    own === null ? "by the model" : own === model ? "accepted" : `corrected from ${stageName(model)}`,
  );
  find("#stage").classList.toggle("reviewed", own !== null);
  const second = night.second_stages?.[epoch];
  say("#second", second === undefined ? "" : `Second scorer: ${stageName(second)}`);
  find("#second").classList.toggle("differs", second !== undefined && second >= 0 && second !== (own ?? model));

  const rows = night.probabilities[epoch].map((probability, stage) => {
    const bar = make("div");
    Object.assign(bar.style, { width: `${100 * probability}%`, background: COLOURS[stage] });
    return make("tr", make("th", STAGES[stage]), make("td", bar), make("td", `${Math.round(100 * probability)}%`));
  });
  find("#probabilities").replaceChildren(...rows);
  say("#advance", `A stage key leads to the next ${cursor.followsQueue ? "doubtful epoch" : "epoch"}; F switches.`);
}

/**
 * Counts only what is on the disk.
 * @param {Session} session
 */
export function showProgress({ saved, night, epochs, unsaved, failure }) {
  const checked = saved.reviewed.filter((stage) => stage !== null).length;
  const corrected = saved.reviewed.filter((stage, i) => stage !== null && stage !== night.model_stages[i]).length;
  Object.assign(find("#progress"), { max: epochs, value: checked });
  say("#counts", `${checked} of ${epochs} (${Math.floor((100 * checked) / epochs)}%), ${corrected} corrected`);
  const rows = saved.statistics.map(([label, value]) => make("tr", make("th", label), make("td", value)));
  find("#statistics").replaceChildren(...rows);
  say("#saving", failure ? "Not saved" : unsaved ? "Saving…" : checked ? `Saved in ${night.file}` : "");
  find("#saving").className = failure ? "failed" : unsaved ? "pending" : "";
}
