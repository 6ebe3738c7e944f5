"""The result of scoring one night."""

from sleepfc_jax.analysis.staged_night import StagedNight


class ScoredNight(StagedNight):
    pass
