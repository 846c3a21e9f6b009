"""What all decoders share: fitting, decoding whole or online, saving and loading."""

import copy
import itertools
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, ClassVar, Self, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from torchfilter.compiler import trees
from torchfilter.decoding import decoded, matching, storage
from torchfilter.decoding.decoded import Decoded
from torchfilter.decoding.fitting import calibration
from torchfilter.decoding.fitting.folds import Folds, training_set
from torchfilter.decoding.fitting.training import Monitor, Training, TrainingReport, TrainingRun
from torchfilter.decoding.passes import Carries, Online, Pass
from torchfilter.decoding.posteriors import HeldOut, Posterior
from torchfilter.decoding.space import Period, Space, read_period
from torchfilter.engine import doubts
from torchfilter.engine.filter import Filter
from torchfilter.models.component import Values
from torchfilter.ops import arrays, checks, rows, trials
from torchfilter.ops.random import Generators
from torchfilter.recordings import Recording, binning

# The smoother takes a block of bins at a time, and looks up to this far beyond it.
_BLOCK, _LOOK_AHEAD_SECONDS = 16384, 60.0
_CHUNK = 512
Kind = TypeVar("Kind", bound="Decoder")
METHODS: dict[str, type["Decoder"]] = {}


class Decoder(nn.Module):
    """From spikes to behaviour. `fit` or `load` gives it its parameters.

    Args:
        period: The period of the behaviour if it is an angle, or one for each axis, 0 for none.
        seed: The same seed gives the same fit and the same decode.

    Attributes:
        dt: The width of the bins that it was fitted on.
        units: The ids of the units, if the recording had any.
        reports: How training went, for each method that was trained.
    """

    method: ClassVar[str]
    dt: float
    space: Space
    anchor: Tensor
    columns: Tensor
    rates: Tensor
    calibration: Tensor

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "method" in vars(cls):
            METHODS.setdefault(cls.method, cls)

    def __init__(self, *, period: Period = None, seed: int = 0) -> None:
        super().__init__()
        periods = None if period is None else read_period(period, np.size(period)).tolist()
        self.seed = checks.require_count("seed", seed, minimum=0)
        self.options: dict[str, Any] = {"period": periods, "seed": self.seed}
        self.reports: dict[str, TrainingReport] = {}
        self._sizes: dict[str, Any] | None = None
        self._held: Online | None = None
        self.register_buffer("anchor", torch.empty(0), persistent=False)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if type(self._held) is tuple:
            self._held = Online.from_tuples(self._held, self.method)

    # What a subclass writes.

    def _build(self, **sizes: Any) -> None:
        """Make the parts, with any values."""
        raise NotImplementedError

    def _fit(self, folds: Folds, run: TrainingRun) -> list[HeldOut]:
        """Learn the parts. Returns the posteriors of held-out bins, causal and smoothed."""
        raise NotImplementedError

    def _run(self, counts: Tensor, carries: Carries, how: Pass) -> tuple[Posterior, Carries]:
        """Decode the active units' counts `[B, T, U]`, going on from `carries`."""
        raise NotImplementedError

    def _missing_blur(self, recording: Recording, run: TrainingRun) -> Tensor | None:
        """What to widen the intervals by, if this method's folds are not wholly unseen."""
        return None

    def _block_size(self) -> int:
        """The most bins whose posteriors are held at once."""
        return _BLOCK

    # Fitting.

    @doubts.gathered()
    def fit(
        self,
        recording: Recording,
        training: Training | None = None,
        *,
        monitor: Monitor | None = None,
        checkpoints: str | Path | None = None,
    ) -> Self:
        """Fit in closed form, train through the filter, and calibrate the intervals.

        An earlier fit is replaced only if this one ends well. `checkpoints` is a folder to save
        progress in, and to resume from.
        """
        recording, space, active = training_set(recording, self.options["period"])
        folder = None if checkpoints is None else Path(checkpoints)
        run = TrainingRun(training or Training(), monitor, folder)
        fresh = type(self)(**self.options).to(self.anchor)
        fresh._adopt(recording.dt, recording.units, recording.counts.shape[1], active, space)
        with torch.no_grad():
            fresh._learn(recording, run)
            if (extra := fresh._missing_blur(recording, run)) is not None:
                fresh.calibration[:, 1].hypot_(extra)
        fresh.zero_grad()
        vars(self).update({name: v for name, v in vars(fresh).items() if "hook" not in name})
        return self

    def _learn(self, recording: Recording, run: TrainingRun) -> None:
        folds = Folds(recording, self.space, self.active)
        self.rates.copy_(folds.rates)
        self._calibrate(self._fit(folds, run))

    def _adopt(
        self, dt: float, units: Sequence[str] | None, count: int, active: list[int], space: Space
    ) -> None:
        """Take on the bins, the units and the behaviour of a recording."""
        self.dt, self.units, self.count = float(dt), tuple(units) if units else None, count
        self.active, self.space = list(active), space.to(self.anchor)
        columns = torch.tensor(active, device=self.anchor.device)
        self.register_buffer("columns", columns, persistent=False)
        self.register_buffer("rates", self.anchor.new_ones(len(active)))
        # One table for filtering, and one for smoothing.
        self.register_buffer("calibration", calibration.neutral(space).repeat(2, 1, 1, 1))

    def _make(self, **sizes: Any) -> None:
        self._build(**sizes)
        self.to(self.anchor)._sizes = sizes

    def _calibrate(self, both: list[HeldOut]) -> None:
        for row, held_out in zip(self.calibration, both, strict=True):
            if len(held_out.truth):
                row.copy_(calibration.calibrate(self.space, held_out))

    def _sibling(self, kind: type[Kind], options: dict[str, Any]) -> Kind:
        """An unfitted decoder for the same bins, units and behaviour."""
        other = kind(**options).to(self.anchor)
        other._adopt(self.dt, self.units, self.count, self.active, copy.deepcopy(self.space))
        other.rates.copy_(self.rates)
        return other

    # Decoding.

    def forward(self, counts: Values, *, generator: Generators = None) -> Tensor:
        """The causal mean `[B, T, D]` for counts `[B, T, units]`, with its gradient."""
        spikes = self._read(counts, ("B, T", "T"))
        posterior, _ = self._run(spikes if spikes.ndim == 3 else spikes[None], {}, Pass(generator))
        mean = self.space.restored(self.space.unembed(posterior.mean)).to(self.anchor.dtype)
        return mean if spikes.ndim == 3 else mean[0]

    @torch.no_grad()
    @doubts.gathered()
    def predict(
        self,
        recording: Recording | Values,
        *,
        smooth: bool = False,
        density: bool = False,
        progress: Callable[[int], object] | None = None,
    ) -> Decoded:
        """Decode a recording, or counts `[T, units]` in the bins and order of training.

        Args:
            smooth: Let each estimate see later spikes too.
            density: Return the marginal posteriors as well.
            progress: Is told of each number of bins done.
        """
        self._require_fit()
        if not isinstance(recording, Recording):
            recording = Recording(recording, None, self.dt)
        recording = binning.widen(recording, self.dt)
        index = matching.columns(recording, self.units, self.count, self.active)
        matching.compare_rates(recording, index, arrays.as_array("rates", self.rates))
        out = decoded.empty(self.space, recording.times, density)
        for bins, posterior in self._blocks(recording, index, smooth):
            for start in range(0, bins.stop - bins.start, _CHUNK):
                part = slice(start, min(start + _CHUNK, bins.stop - bins.start))
                fields = decoded.summarise(
                    self.space, posterior.during(part), self.calibration[int(smooth)], density
                )
                for whole, field in zip(out[1:], fields, strict=False):
                    whole[bins][part] = field[0]  # type: ignore[index]
            if progress is not None:
                progress(bins.stop - bins.start)
        return out

    def _blocks(
        self, recording: Recording, index: np.ndarray, smooth: bool
    ) -> Iterator[tuple[slice, Posterior]]:
        """Each stretch in blocks, so that memory does not grow with its length."""
        most = self._block_size()
        ahead = min(round(_LOOK_AHEAD_SECONDS / self.dt), most // 4) if smooth else 0
        size = most if smooth else min(most, 16 * _CHUNK)
        for first, end in itertools.pairwise([*recording.starts, len(recording)]):
            carries, generator = Carries(), torch.Generator().manual_seed(self.seed)
            for start in range(first, end, size):
                stop = min(start + size, end)
                how = Pass(generator, smooth, int(min(ahead, end - stop)))
                spikes = matching.take(recording.counts[start : stop + how.look_ahead], index)
                counts = torch.from_numpy(spikes).to(self.anchor.device)[None]
                posterior, carries = self._run(counts, carries, how)
                yield slice(start, stop), posterior

    def reset(self) -> None:
        """Forget the spikes that `step` has seen."""
        self._held = None

    @torch.no_grad()
    def step(self, counts: Values, *, density: bool = False) -> Decoded:
        """Decode the next bin from its counts `[units]`, or `[B, units]` for several streams.

        The steps since `reset` give what `predict` gives for their counts.
        """
        spikes = self._read(counts, ("B", ""))
        batch = spikes.reshape(-1, 1, spikes.shape[-1])
        held = self._held or Online({}, torch.Generator().manual_seed(self.seed), len(batch), 0)
        if len(batch) != held.streams:
            raise ValueError(
                f"counts has {len(batch)} rows; expected {held.streams}, or a reset first"
            )
        carries = held.carries
        if any(x.device != batch.device for x in trees.tensors([*carries.values()])):
            carries = trees.map_tensors(lambda x: x.to(batch.device), carries)
        with torch.inference_mode(rows.has_values(batch)), torch.no_grad():
            posterior, carries = self._run(batch, carries, Pass(held.generator))
            found = decoded.summarise(self.space, posterior, self.calibration[0], density)
        self._held = held._replace(carries=carries, bins=held.bins + 1)
        fields = [(x[:, 0] if spikes.ndim == 2 else x[0, 0]).clone() for x in found]
        time = self.anchor.new_full((), (held.bins + 0.5) * self.dt, dtype=torch.float64)
        return Decoded(time, *fields, *[decoded.edges(self.space)] * density)

    def _read(self, counts: Values, leading: tuple[str, str]) -> Tensor:
        """The active units' counts. `leading` names the axes that may come before the units."""
        self._require_fit()
        if "T" in leading:
            spikes = trials.read_series("counts", counts).values
        else:
            spikes = torch.atleast_1d(arrays.as_tensor("counts", counts, missing=True))
        spikes = spikes.to(self.anchor)
        ranks = [len(axes.split()) + 1 for axes in leading]
        if spikes.ndim not in ranks or spikes.shape[-1] != self.count or not spikes.numel():
            shapes = " or ".join(f"[{axes}{', ' * bool(axes)}{self.count}]" for axes in leading)
            raise checks.shape_error("counts", spikes, shapes)
        if rows.on_host(spikes):
            checks.forbid("counts", spikes, (spikes < 0) | spikes.isinf(), "a count, or NaN")
        return spikes if len(self.active) == self.count else spikes.index_select(-1, self.columns)

    def _require_fit(self) -> None:
        if self._sizes is None:
            raise ValueError("the decoder is not fitted; call fit(recording) or load(folder) first")

    def compile(self, **options: Any) -> Self:  # type: ignore[override]
        """Compile the filters that take their steps one by one. The others have no need of it."""
        self._require_fit()
        for part in self.modules():
            if isinstance(part, Filter) and not part.sweeps:
                part.compile(**options)
        return self

    @property
    def compiled(self) -> bool:
        """Whether any of its filters is compiled."""
        return any(isinstance(part, Filter) and part.compiled for part in self.modules())

    # Saving.

    def save(self, folder: str | Path, *, overwrite: bool = False) -> None:
        """Write decoder.json and the weights, as safetensors, into `folder`."""
        self._require_fit()
        storage.save(Path(folder), self._describe(), self.state_dict(), overwrite)

    @classmethod
    def load(cls, folder: str | Path) -> Self:
        """The decoder that was saved in `folder`, on the CPU. No code in its files is run."""
        description, tensors = storage.load(Path(folder))
        try:
            decoder = _rebuild(description, tensors["calibration"].dtype)
            decoder.load_state_dict(tensors)
        except (KeyError, TypeError, ValueError, IndexError, RuntimeError) as error:
            reason = " ".join(repr(error).split())[:200]
            raise ValueError(
                f"{folder} has a description that does not fit its weights ({reason})"
            ) from None
        if not isinstance(decoder, cls):
            raise ValueError(
                f"{folder} holds a {type(decoder).__name__}; expected a {cls.__name__}"
            )
        return decoder

    def _describe(self) -> dict[str, Any]:
        space = self.space
        return {
            "method": self.method,
            "options": self.options,
            "sizes": self._sizes,
            "dt": self.dt,
            "units": {"ids": self.units, "count": self.count, "active": self.active},
            "space": {"size": space.size, "moving": space.moving, "angles": space.angles},
            "training": {method: report._asdict() for method, report in self.reports.items()},
        }


def _rebuild(description: dict[str, Any], dtype: torch.dtype) -> Decoder:
    decoder, units = METHODS[description["method"]](**description["options"]), description["units"]
    count = checks.require_count("count", units["count"])
    if not 0 <= min(units["active"]) <= max(units["active"]) < count or not description["dt"] > 0:
        raise ValueError("units or dt are out of range")
    if units["ids"] is not None and len(units["ids"]) != count:
        raise ValueError("the ids are not one for each unit")
    space = Space(**description["space"])
    decoder.to(dtype)._adopt(description["dt"], units["ids"], count, units["active"], space)
    decoder._make(**description["sizes"])
    decoder.reports = {k: TrainingReport(**v) for k, v in description["training"].items()}
    return decoder
