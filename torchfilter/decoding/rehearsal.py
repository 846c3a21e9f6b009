"""Measuring how much worse a decoder does on the future than on its folds, and allowing for it.

A fold is not wholly unseen: the states were placed, and the smoothing was trained, with all folds
in view. That matters where behaviour changes and some of it was seen only a few times. So the fit
is made again on the first three quarters, and the blur that the last quarter lacks is added.
"""

from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchfilter.decoding import calibration, lessons
from torchfilter.decoding.learners import Trial
from torchfilter.decoding.training import Monitor, Training
from torchfilter.recordings import Recording

NAME = "rehearsal"
_SHARE, _MOST_BINS = 0.75, 3000


def widen(
    decoder: Any,
    recording: Recording,
    training: Training,
    monitor: Monitor | None,
    checkpoints: Path | None,
) -> None:
    past, future = recording.split(_SHARE)
    if past.tracked.sum() < lessons.FEWEST_BINS or (other := decoder._understudy()) is None:
        return
    lesson = lessons.Lesson(past, other.space, other.columns)
    other.rates.copy_(lesson.rates)
    relabelled = monitor and (lambda _, *progress: monitor(NAME, *progress))
    other._calibrate(other._fit(lesson, training, relabelled, checkpoints and checkpoints / NAME))
    for smooth in (False, True):
        trial = _trial(other, future, smooth)
        extra = calibration.calibrate(other.space, trial, other.calibration[int(smooth)])[1]
        widths = decoder.calibration[int(smooth), 1]
        widths.copy_(widths.hypot(extra))


def _trial(decoder: Any, recording: Recording, smooth: bool) -> Trial:
    space, parts, stride = decoder.space, [], 1 + len(recording) // _MOST_BINS
    for bins, posterior in decoder._blocks(recording, np.array(decoder.active), smooth):
        some = posterior.during(slice(0, bins.stop - bins.start, stride))
        truth = space.scaled(recording.state[bins][::stride])
        known = truth.isfinite().all(1)
        parts.append([x[known] for x in (some.mean[0], some.marginals(space)[0], truth)])
    mean, marginals, truth = map(torch.cat, zip(*parts, strict=True))
    return Trial(mean, marginals, truth, torch.zeros_like(truth[:, 0]))
