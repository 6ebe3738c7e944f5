"""Replays real nights through `Model.stream`, and compares its kappa and its CPU time with those of `score`."""

import time

import numpy as np
from sklearn.metrics import cohen_kappa_score

from benchmarks.harness.measuring import argument_parser, note, print_figures
from benchmarks.harness.scored_nights import real_nights
from sleepfc_jax import load_model
from sleepfc_jax.stages import stage_codes


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("--model", default="starter")
    args, figures = parser.parse_args(), {}
    model = load_model(args.model)
    for name in ("ucddb018", "dynamo"):
        note(name)
        [night], whole_s, live_s, live = real_nights(name), [], [], []
        for _ in range(4):
            began = time.process_time()
            scored = model.score(night.microvolts, rate_hz=night.rate_hz).stages
            whole_s.append(time.process_time() - began)
        stream = model.stream(rate_hz=night.rate_hz)
        for samples in night.epochs:
            began = time.process_time()
            live += [epoch.stage for epoch in stream.push(samples)]
            live_s.append(time.process_time() - began)
        figures |= {
            f"{name}_score_kappa": cohen_kappa_score(night.stages, stage_codes(scored)),
            f"{name}_live_kappa": cohen_kappa_score(night.stages, stage_codes(live)),
            f"{name}_score_cpu_ms": 1000 * np.median(whole_s[1:]),
            f"{name}_second_hour_cpu_ms": 1000 * np.mean(live_s[120:240]),
            f"{name}_last_hour_cpu_ms": 1000 * np.mean(live_s[-120:]),
        }
    print_figures(figures, as_json=args.json)


if __name__ == "__main__":
    main()
