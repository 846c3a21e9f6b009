"""Measuring how much worse a decoder does on the future than on its folds.

A fold is not wholly unseen: the states were placed, and the smoothing was trained, with all folds
in view. That matters where behaviour changes and some of it was seen only a few times. So the fit
is made again on the first three quarters, and the blur that the last quarter lacks is added.
"""

import numpy as np
import torch
from torch import Tensor

from torchfilter.decoding.decoder import Decoder
from torchfilter.decoding.fitting import calibration, checkpoints
from torchfilter.decoding.fitting.folds import FEWEST_BINS
from torchfilter.decoding.fitting.training import TrainingRun
from torchfilter.decoding.posteriors import HeldOut
from torchfilter.recordings import Recording

_SHARE, _MOST_BINS = 0.75, 3000


def missing_blur(unfitted: Decoder, recording: Recording, run: TrainingRun) -> Tensor | None:
    """The widths `[2, axes, anchors]` to add, causal and smoothed; None with too few bins."""
    past, future = recording.split(_SHARE)
    if past.tracked.sum() < FEWEST_BINS:
        return None
    tell = run.monitor
    monitor = tell and (lambda _, *progress: tell("forward_validation", *progress))
    folder = run.checkpoints and run.checkpoints / checkpoints.FORWARD_VALIDATION
    unfitted._learn(past, TrainingRun(run.settings, monitor, folder))
    widths = []
    for smooth, table in zip((False, True), unfitted.calibration, strict=True):
        _, width = calibration.calibrate(unfitted.space, _held_out(unfitted, future, smooth), table)
        widths.append(width)
    return torch.stack(widths)


def _held_out(decoder: Decoder, future: Recording, smooth: bool) -> HeldOut:
    space = decoder.space
    some = slice(None, None, 1 + len(future) // _MOST_BINS)
    blocks = (
        (posterior.during(some), space.scaled(future.state[bins][some])[None])
        for bins, posterior in decoder._blocks(future, np.array(decoder.active), smooth)
    )
    found = HeldOut.of(space, blocks)
    return found._replace(folds=torch.zeros_like(found.folds))
