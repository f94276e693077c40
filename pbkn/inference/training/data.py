"""The data of a fit, and its folds."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from pbkn.common.packing import Integers
from pbkn.data.tracks import Tracks
from pbkn.filters.robust.model import LayeredModel
from pbkn.inference.constants.targets import Targets, targets_of
from pbkn.inference.training import folds
from pbkn.inference.training.folds import Split
from pbkn.stepping.scales import Scales


@dataclass(frozen=True)
class TrainingData:
    """`recording` numbers each row's."""

    scales: Scales
    tracks: Tracks
    recording: Integers
    validation: Tracks | None

    @cached_property
    def judged(self) -> NDArray[np.bool_]:
        """The rows with a label; without any truth, those with an observation."""
        labelled, channels = self.tracks.labelled, len(self.scales.channel_centre)
        return labelled if labelled.any() else self.tracks.observed(channels)

    @property
    def recordings(self) -> int:
        """On how many the left-out errors rest."""
        given = self.validation
        return len(np.unique(self.recording[self.judged]) if given is None else given.lengths)

    def in_pieces(self, rows: int) -> "TrainingData":
        """With long tracks cut, if one row can start a filter."""
        if not self.scales.placeable:
            return self
        return replace(self, tracks=self.tracks.cut(rows, len(self.scales.channel_centre)))

    def split(self, seed: int) -> Split:
        """For a method that is not cross-fitted."""
        if (given := self.validation) is not None:
            return Split.of(self.tracks, given.only_at(given.labelled))
        return folds.hold_out(self.tracks, self.judged, seed)

    def targets(self, method: LayeredModel, count: int) -> Targets:
        """In so many folds, unless there is validation data."""
        tracks, recording = self.tracks, self.recording
        if (given := self.validation) is None:
            fold = folds.dealt(tracks, self.judged, recording, count)
            return targets_of(method, tracks, fold, np.ones(len(fold), bool), recording)
        recording = np.concatenate([recording, recording.max() + 1 + given.track_of_row])
        is_trained = np.arange(len(recording)) < len(tracks.rows)
        return targets_of(
            method, Tracks.joined([tracks, given]), -1 * is_trained, is_trained, recording
        )
