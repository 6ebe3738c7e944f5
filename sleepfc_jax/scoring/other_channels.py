"""Finds and prepares the channels that a night's networks read beside the EEG lead."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from sleepfc_jax.data.epochs import Epochs
from sleepfc_jax.errors import InputError
from sleepfc_jax.formats.recordings.input_channels import (
    as_recording,
    channels_of,
    find_others,
    no_channel_remedy,
    with_labels,
)
from sleepfc_jax.formats.recordings.inputs import Input, Inputs, parse_input
from sleepfc_jax.formats.recordings.opening import Channel
from sleepfc_jax.formats.recordings.recording import Recording, exact_rate, from_array
from sleepfc_jax.preprocessing.other_inputs import OtherInput, check_input, prepare_input
from sleepfc_jax.scoring.ensemble import Ensemble, TrainedNetwork, lead_warning
from sleepfc_jax.stages import EPOCH_S


class OtherChannels:
    """Networks and leads that read the same channel in the same way share its preparation."""

    def __init__(
        self, source: Any, ensemble: Ensemble, named: Sequence[str], unit: str | None, rate_hz: float | None
    ) -> None:
        self.main = source
        """What the main lead is read from. Of an array of several channels, that is one column."""
        self.labels: list[str] = []
        self.warnings: list[str] = []
        self._named, self._unit, self._prepared = list(map(parse_input, named)), unit, dict[object, OtherInput]()
        self._columns: list[Channel | None] | None = None
        several = [network.inputs for network in ensemble.networks if network.inputs.others]
        for text, each in zip(named, self._named, strict=True):
            wanted = [other.kind for other in self._named].count(each.kind)
            if not any([other.kind for other in inputs.others].count(each.kind) >= wanted for inputs in several):
                remedy = "Name the main lead without eeg=." if each.kind == "eeg" else "Leave it out."
                raise InputError(f"--channel {text}", "the model has no such further input", remedy)
        self._channels = channels_of(source) if several else []
        if several and rate_hz is not None and not self._channels:
            self._split(source, ensemble.array_inputs, rate_hz)

    def added_to(self, night: Epochs, lead: Recording, eeg_uv: float | None, network: TrainedNetwork) -> Epochs:
        if not network.inputs.others:
            return night
        inputs, sources = with_labels(network.inputs, [Input("eeg"), *self._named]), []
        found = self._columns or find_others(self._channels, inputs, lead.channel, self._unit)
        for wanted, channel in zip(inputs.others, found, strict=True):
            remedy = no_channel_remedy([each.label for each in self._channels], wanted.kind, "--channel ")
            if wanted.label and not channel:
                raise InputError(lead.source, f"it has no channel {wanted.label!r}", remedy)
            if channel and (key := (wanted.kind, channel.label, network.preprocessing)) not in self._prepared:
                recording = as_recording(channel, lead.source, lead.epochs)
                self._prepared[key] = prepare_input(
                    recording, wanted.kind, network.preprocessing, slice(None), eeg_uv=eeg_uv
                )
            own, label = (self._prepared[key], channel.label) if channel else (None, None)
            dead = float(np.mean(own.dead[night.usable])) if own and night.usable.any() else float(not own)
            self.warnings += check_input(
                lead.source, wanted, label, dead, may_be_missing=inputs.may_be_missing, remedy=remedy
            )
            if wanted.kind == "eeg" and label and self._channels:
                self.warnings += lead_warning(wanted.prefer, label)
            self.labels += [label] if label and dead < 1 and self._channels else []
            sources.append(own.epochs if own else None)
        return replace(night, others=tuple(sources), position=inputs.position)

    def _split(self, array: Any, inputs: Inputs, rate_hz: float) -> None:
        """An array's channels are on its last axis, or as in MNE on the first of two. Otherwise it is one lead."""
        try:
            samples, count = np.ma.asarray(array), len(inputs.kinds)
        except ValueError:  # reading the lead will say what is wrong
            return
        if samples.ndim < 2 or count not in (samples.shape[-1], *samples.shape[:1] * (samples.ndim == 2)):
            if np.squeeze(samples).ndim < 2 or samples.shape[1:] == (rate_hz * EPOCH_S,):
                return
            remedy = f"Give (samples, {count}) for {','.join(inputs.kinds)}, or the EEG alone."
            raise InputError("the signal", f"its shape is {samples.shape}", remedy)
        columns = list(np.moveaxis(samples, -1 if samples.shape[-1] == count else 0, 0))
        self.main = columns.pop(inputs.position)
        read = (from_array(column, exact_rate(rate_hz), unit=self._unit).samples for column in columns)
        numbers = (number + 1 for number in range(count) if number != inputs.position)
        self._columns = [Channel(f"#{i}", rate_hz, own, True) for i, own in zip(numbers, read, strict=True)]
