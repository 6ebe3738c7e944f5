"""Times the review page in Chromium, from a key press until the new epoch is drawn, on 8 hours of 20 channels."""

import datetime as dt
import tempfile
import time
from pathlib import Path

import numpy as np
from selenium.webdriver.support.wait import WebDriverWait

from benchmarks.harness.measuring import argument_parser, note, print_figures
from sleepfc_jax.formats.recordings.edf_header import SIMULATOR
from sleepfc_jax.formats.recordings.edf_writer import write_signals
from sleepfc_jax.simulator.cohort import simulate_night
from tests.browsing import open_browser, reviewing, set_screen

RATE_HZ = 256
ELECTRODES = "C4 C3 F4 F3 O2 O1 Fp1 Fp2 F7 F8 T3 T4 T5 T6 P3 P4 Cz"
LABELS = [*(f"EEG {name}-M1" for name in ELECTRODES.split()), "EOG E1-M2", "EOG E2-M2", "EMG chin"]
# Reading a pixel makes the browser finish drawing, and the next frame then shows it.
TURN = """
const [key, done] = arguments, canvas = document.getElementById("traces"), before = canvas.dataset.epoch;
const began = performance.now();
dispatchEvent(new KeyboardEvent("keydown", {key}));
(function wait() {
  if (canvas.dataset.epoch === before) return setTimeout(wait);
  canvas.getContext("2d").getImageData(0, 0, 1, 1);
  requestAnimationFrame(() => done(performance.now() - began));
})();
"""
SHOW_ALL = """
dispatchEvent(new KeyboardEvent("keydown", {key: "c"}));
document.querySelectorAll("#channels :not(:checked)[type=checkbox]").forEach((box) => box.click());
document.getElementById("channels").close();
"""


def write_night(path: Path) -> None:
    eeg = simulate_night(0, 0, 8, RATE_HZ)[0].astype(np.float32)
    signals = {label: np.roll(eeg, 100 * i) for i, label in enumerate(LABELS)}
    write_signals(path, signals, rate_hz=RATE_HZ, start=dt.datetime(2000, 1, 1, 23), equipment=SIMULATOR)


def main() -> None:
    args, results = argument_parser(__doc__).parse_args(), {}
    with tempfile.TemporaryDirectory() as folder, open_browser() as browser:
        note("Writing the night")
        write_night(night := Path(folder, "night.edf"))
        set_screen(browser, 1366, 657)
        began = time.perf_counter()
        with reviewing(night, "--out", folder) as url:
            browser.get(url)
            WebDriverWait(browser, 120, 0.02).until(lambda _: browser.execute_script("return traces.dataset.epoch"))
            results |= {"file_mb": night.stat().st_size / 1e6, "opening_s": time.perf_counter() - began}
            for traces in ("usual_6", "all_20"):
                # The page fetches the next epoch ahead of time, so a jump is the slow case.
                for name, key in (("jump", "PageDown"), ("stage", "2")):
                    turns = [browser.execute_async_script(TURN, key) for _ in range(40)]
                    median, high = np.percentile(turns, (50, 95))
                    results |= {f"{traces}_{name}_median_ms": median, f"{traces}_{name}_p95_ms": high}
                browser.execute_script(SHOW_ALL)
    print_figures(results, as_json=args.json)


if __name__ == "__main__":
    main()
