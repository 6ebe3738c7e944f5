"""The sleep statistics of a night. `docs/scoring.md` defines each of them."""

import numpy as np

from sleepfc_jax.stages import EPOCH_S, REM, STAGES, UNSCORED, Stages, W, count_stages

_EPOCH_MIN = EPOCH_S / 60

Statistics = dict[str, float | None]


def sleep_statistics(in_bed: Stages) -> Statistics:
    """Computes the statistics from the stages between lights-off and lights-on. An undefined statistic is None."""
    asleep, rem = np.flatnonzero(in_bed > W), np.flatnonzero(in_bed == REM)
    period = in_bed[asleep[0] : asleep[-1] + 1] if asleep.size else in_bed[:0]
    scored, scored_period = in_bed[in_bed != UNSCORED], period[period != UNSCORED]
    counts = dict(zip(STAGES, count_stages(in_bed).tolist(), strict=True))

    def if_slept(value: float) -> float | None:
        return value if asleep.size else None

    return {
        "time_in_bed_min": len(in_bed) * _EPOCH_MIN,
        "total_sleep_min": asleep.size * _EPOCH_MIN,
        "sleep_efficiency": asleep.size / len(in_bed) if scored.size else None,
        "onset_latency_min": int(asleep[0]) * _EPOCH_MIN if asleep.size else None,
        "rem_latency_min": int(rem[0] - asleep[0]) * _EPOCH_MIN if rem.size else None,
        "wake_after_onset_min": if_slept(int(np.sum(period == W)) * _EPOCH_MIN),
        "awakenings": if_slept(int(np.sum((scored_period[1:] == W) & (scored_period[:-1] != W)))),
        "transitions": int(np.sum(scored[1:] != scored[:-1])),
        **{f"{stage}_min": count * _EPOCH_MIN for stage, count in counts.items()},
        "unscored_min": (len(in_bed) - scored.size) * _EPOCH_MIN,
        **{f"{stage}_share": if_slept(counts[stage] / max(1, asleep.size)) for stage in STAGES[1:]},
    }
