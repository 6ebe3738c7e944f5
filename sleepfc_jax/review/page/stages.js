// The stages and the time axis, as every part of the page shows them.

export const STAGES = ["W", "N1", "N2", "N3", "REM"];
export const COLOURS = ["#e69f00", "#9ad0f0", "#3d8fc9", "#123f73", "#cc5a8e"];
export const UNSCORED = -1;
export const EPOCH_S = 30;

/** @param {number} stage */
export const stageName = (stage) => STAGES[stage] ?? "?";

/**
 * Returns the clock time, or the elapsed time if the recording's start is not known.
 * @param {import("./types.js").Night} night
 * @param {number} seconds
 */
export function timeText(night, seconds) {
  const total = Math.round(seconds + (night.start_s ?? 0));
  const hours = Math.floor(total / 3600);
  const parts = [night.start_s === null ? hours : hours % 24, Math.floor(total / 60) % 60, total % 60];
  return parts.map((part) => String(part).padStart(2, "0")).join(":");
}

/**
 * Reads an epoch's number, or a time as `timeText` writes it. A clock time is taken on the day that is nearest.
 * @param {import("./types.js").Night} night
 * @param {string} text
 * @param {number} near
 */
export function epochNamed(night, text, near) {
  const [, number, hours, minutes, seconds] =
    /^(?:(\d+)|(\d+)[:.h]([0-5]\d)(?:[:.]([0-5]\d))?)$/.exec(text.trim()) ?? [];
  const first = 3600 * Number(hours) + 60 * Number(minutes) + Number(seconds ?? 0) - (night.start_s ?? 0);
  const days = night.start_s === null ? [0] : Array.from({ length: night.flags.length / 2880 + 2 }, (_, day) => day);
  const epochs = number ? [Number(number)] : days.map((day) => Math.floor((first + 86400 * day) / EPOCH_S));
  return epochs.filter((epoch) => epoch in night.flags).sort((a, b) => Math.abs(a - near) - Math.abs(b - near))[0];
}
