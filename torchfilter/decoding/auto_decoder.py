"""The default decoder: whichever of the others, or whichever blend, decodes unseen bins best."""

from pathlib import Path
from typing import Any

import torch
from scipy.optimize import minimize
from torch import Tensor, nn

from torchfilter.decoding import ranks
from torchfilter.decoding.base import Decoder
from torchfilter.decoding.finite_decoder import FiniteStateDecoder
from torchfilter.decoding.kalman_decoder import KalmanDecoder
from torchfilter.decoding.learners import Trial
from torchfilter.decoding.lessons import Lesson
from torchfilter.decoding.particle_decoder import ParticleDecoder
from torchfilter.decoding.posteriors import Blend, Posterior
from torchfilter.decoding.training import Monitor, Training
from torchfilter.ops.random import Generators

# A method is trained only if its closed-form error is within this factor of the least so far.
# The encoder gains most from training; particles are slow, and have to start ahead.
_PROMISE = {FiniteStateDecoder.method: 1.8, KalmanDecoder.method: 3.0, ParticleDecoder.method: 1.1}
# A member stays only if the blend's error is lower by this share with it.
_WORTH = 0.005


class AutoDecoder(Decoder):
    """Fits each method in closed form, trains those with promise, and mixes their posteriors.

    Args:
        period: The period of the behaviour if it is an angle, or one for each axis, 0 for none.
        seed: The same seed gives the same fit and the same decode.

    Attributes:
        members: The decoders that were kept, by method.
        blends: For filtering and for smoothing, a list of [method, whether it smooths, share].
    """

    method = "auto"

    @property
    def _BLOCK(self) -> int:  # type: ignore[override]
        return min(member._BLOCK for member in self.members.values())  # type: ignore[type-var,return-value]

    def _build(self, members: dict[str, Any], blends: list[Any]) -> None:  # type: ignore[override]
        self.members = nn.ModuleDict()
        for method, entry in members.items():
            self.members[method] = member = self._member(method, entry["options"])
            member._make(**entry["sizes"])
        self.blends = blends
        for blend in blends:
            if abs(sum(share for method, _, share in blend if method in members) - 1) > 1e-6:
                raise ValueError("the shares of the members do not sum to 1")

    def _fit(
        self, lesson: Lesson, training: Training, monitor: Monitor | None, checkpoints: Path | None
    ) -> list[Trial]:
        members = {method: self._member(method, self.options) for method in _PROMISE}
        learners = {method: member._start(lesson) for method, member in members.items()}
        errors = ranks.from_first({k: learner.validate()[1] for k, learner in learners.items()})
        least = min(errors.values())
        trials: dict[str, list[Trial]] = {}
        for method in sorted(errors, key=lambda k: errors[k] / _PROMISE[k]):
            learner, member = learners.pop(method), members[method]
            if trials and errors[method] > _PROMISE[method] * least:
                continue
            trials[method] = member._fit(lesson, training, monitor, checkpoints, learner)
            member._calibrate(trials[method])
            self.reports.update(member.reports)
            least = min(least, ranks.from_first(learner.validate()[1]))
        causal = _mix(lesson, {(method, False): pair[0] for method, pair in trials.items()})
        kept = [method for method, _ in causal[0]]
        # A member that filters well may not smooth well, so its causal posterior may take part.
        both = {
            (method, smooth): trials[method][smooth] for method in kept for smooth in (True, False)
        }
        blends = causal, _mix(lesson, both)
        self.members = nn.ModuleDict({method: members[method] for method in kept})
        self.blends = [[[*part, share] for part, share in shares.items()] for shares, _ in blends]
        entries = {k: {"options": members[k].options, "sizes": members[k]._sizes} for k in kept}
        self._sizes = {"members": entries, "blends": self.blends}
        return [trial for _, trial in blends]

    def _understudy(self) -> Any:
        leader: Any = self.members[max(self.shares, key=self.shares.__getitem__)]
        return leader._understudy()

    @property
    def shares(self) -> dict[str, float]:
        """Each member's share in the causal posterior."""
        return {method: share for method, _, share in self.blends[0]}

    def _run(
        self,
        counts: Tensor,
        carry: Any,
        generator: Generators,
        smooth: bool = False,
        back: bool = True,
    ) -> tuple[Posterior, Any]:
        parts, after, members = [], {}, dict[str, Any](self.members.items())
        for method, manner, _ in self.blends[smooth]:
            part, after[method] = members[method]._run(
                counts, carry and carry[method], generator, manner, back
            )
            parts.append(part)
        return Blend(parts, [share for *_, share in self.blends[smooth]]), after


def _mix(lesson: Lesson, trials: dict[Any, Trial]) -> tuple[dict[Any, float], Trial]:
    """The best shares for posteriors of the same unseen bins, and their mixture."""
    _, _, truth, folds = next(iter(trials.values()))
    means = {key: trial.mean.cpu().double() for key, trial in trials.items()}
    shares = ranks.from_first(_choose(means, lesson.space.embed(truth).cpu().double()))
    mean, marginals = (sum(share * trials[key][k] for key, share in shares.items()) for k in (0, 1))
    return shares, Trial(mean, marginals, truth, folds)  # type: ignore[arg-type]


def _choose(means: dict[Any, Tensor], truth: Tensor) -> dict[Any, float]:
    """The shares of the fewest members whose blend is about as good as that of all."""
    shares, least = _blend(means, truth)
    while len(shares) > 1:
        weakest = min(shares, key=shares.__getitem__)
        fewer, error = _blend({k: means[k] for k in shares if k != weakest}, truth)
        if error > least * (1 + _WORTH):
            break
        shares = fewer
    return shares


def _blend(means: dict[Any, Tensor], truth: Tensor) -> tuple[dict[Any, float], float]:
    gaps = torch.stack([mean - truth for mean in means.values()], dim=-1)

    def error(weights: Any) -> float:
        return (gaps @ torch.from_numpy(weights)).norm(dim=-1).mean().item()

    even = torch.full((len(means),), 1 / len(means), dtype=torch.float64).numpy()
    whole = {"type": "eq", "fun": lambda weights: weights.sum() - 1}
    best = minimize(error, even, bounds=[(0, 1)] * len(means), constraints=whole, tol=1e-9).x
    return dict(zip(means, (best / best.sum()).tolist(), strict=True)), error(best)
