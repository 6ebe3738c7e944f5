"""The share of a model's errors that are found in part of a night. A scorer's stages stand in for the reviewer."""

import numpy as np

from benchmarks.harness.measuring import argument_parser, print_figures
from benchmarks.harness.scored_nights import Scored, real_nights, simulated_nights
from sleepfc_jax import load_model
from sleepfc_jax.analysis.review_queue import ReviewQueue
from sleepfc_jax.evaluator.adaptation import night_powers
from sleepfc_jax.scoring.model import Model
from sleepfc_jax.stages import stage_codes

SHARES = (0.1, 0.2)


def errors_found(model: Model, night: Scored) -> np.ndarray:
    """Returns the number of errors, and then the numbers found at each share by confidence and by the queue."""
    scored = model.score(night.microvolts, rate_hz=night.rate_hz)
    stages = stage_codes(scored.stages)
    queue = ReviewQueue(stages, scored.probabilities, night_powers(scored.background.epochs))
    budgets, checked, shown = [round(share * len(stages)) for share in SHARES], np.zeros(len(stages), bool), []
    while len(shown) < max(budgets):
        shown.append(queue.order(np.where(checked, night.stages, stages), checked)[0])
        checked[shown[-1]] = True
    wrong = stages != night.stages
    orders = np.argsort(scored.confidence), shown
    return np.array([wrong.sum(), *(wrong[order[:budget]].sum() for budget in budgets for order in orders)])


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("--model", default="starter")
    parser.add_argument("--real", nargs="*", default=["ucddb018", "dynamo"])
    parser.add_argument("--simulated", type=int, default=20, help="the number of simulated nights of 8 hours")
    args = parser.parse_args()
    sets = {name: real_nights(name) for name in args.real}
    sets["simulated"] = simulated_nights(args.simulated, hours=8, seed=3)
    model, results = load_model(args.model), {}
    for name, nights in sets.items():
        if nights:
            errors, *found = np.sum([errors_found(model, night) for night in nights], axis=0).tolist()
            keys = [f"{name}_{order}_at_{share:.0%}" for share in SHARES for order in ("confidence", "queue")]
            results |= {f"{name}_errors": errors} | {key: n / errors for key, n in zip(keys, found, strict=True)}
    print_figures(results, as_json=args.json)


if __name__ == "__main__":
    main()
