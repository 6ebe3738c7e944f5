// Opens the night, and connects the keyboard and the mouse to it.

import { find } from "./dom.js";
import { commands, keyOf, listKeys } from "./keys.js";
import { say, showNight } from "./panel.js";
import { Screen } from "./screen.js";
import { messageOf, request } from "./server.js";

const REFRESH_MS = 2000;

/** @param {Screen} screen */
function connect(screen) {
  const { session, cursor, overview } = screen;
  const all = commands(screen);
  const commandFor = (/** @type {string} */ key) => all.find(({ keys }) => keys.includes(key));
  let isBusy = false;

  /**
   * @param {string} key
   * @param {boolean} shift
   * @param {boolean} isHeld
   */
  async function press(key, shift = false, isHeld = false) {
    // Until the next doubtful epoch is known, a second stage key would overwrite the first.
    if (isBusy) {
      screen.notice = "A key was ignored, because the page was not ready for it.";
      return;
    }
    const command = commandFor(key);
    [isBusy, screen.notice] = [true, ""];
    try {
      await command?.run(command.keys.indexOf(key), shift, isHeld);
    } catch (error) {
      screen.notice = messageOf(error);
    }
    isBusy = false;
    screen.show();
    history.replaceState(null, "", `#${cursor.epoch}`);
  }

  addEventListener("keydown", (event) => {
    const key = keyOf(event);
    const isBrowsers = event.altKey || ((event.ctrlKey || event.metaKey) && key !== "z" && key !== "y");
    const isButtons = key === "enter" && document.activeElement?.matches("a, button, summary");
    if (isBrowsers || isButtons || !commandFor(key) || document.querySelector("dialog[open]")) return;
    event.preventDefault();
    // A key that is held down must not stage an epoch that was never shown.
    if (!event.repeat || screen.isDrawn) press(key, event.shiftKey, event.repeat);
  });
  // A clicked control must not keep the focus, or Enter would press it again and not accept the stage.
  for (const control of document.querySelectorAll("[data-key], summary")) {
    control.addEventListener("mousedown", (event) => event.preventDefault());
  }
  for (const control of document.querySelectorAll("[data-key]")) {
    control.addEventListener("click", () => press(control.getAttribute("data-key") ?? ""));
  }
  find("#fault").onclick = () => press("escape");
  overview.canvas.onclick = (click) => {
    cursor.go(overview.epochAt(click), click.shiftKey);
    screen.show();
  };
  addEventListener("resize", screen.show);
  addEventListener("focus", () => session.refresh());
  const watch = async () => {
    if (!document.hidden) await session.refresh();
    setTimeout(watch, REFRESH_MS);
  };
  setTimeout(watch, REFRESH_MS);
  addEventListener("beforeunload", (event) => session.unsaved && event.preventDefault());
  listKeys(all);
}

try {
  const night = await (await request("night")).json();
  const [saved, spectrogram, display] = await Promise.all(
    ["review", "spectrogram", "display"].map((path) => request(path)),
  );
  const levels = new Uint8Array(await spectrogram.arrayBuffer());
  const screen = new Screen(night, await saved.json(), levels, await display.json());
  showNight(night);
  connect(screen);
  screen.show();
} catch (error) {
  say("#name", "This night can't be opened");
  say("#fault", messageOf(error));
}
