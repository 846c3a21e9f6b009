"""A decoder whose states and transitions come from the animal's own paths."""

from typing import Any

import torch
from torch import Tensor, nn

from torchfilter.decoding import atlas, ranks
from torchfilter.decoding.evidence import SpikeEvidence
from torchfilter.decoding.filter_decoder import FilterDecoder
from torchfilter.decoding.learners import Learner
from torchfilter.decoding.lessons import Lesson
from torchfilter.decoding.maps import Blurs, RateMaps, Transitions
from torchfilter.decoding.memo import remembered
from torchfilter.decoding.posteriors import OnStates, Posterior
from torchfilter.decoding.space import Period
from torchfilter.engine.state import FilterState
from torchfilter.filters.finite.hmm import HMMFilter
from torchfilter.models.chains import MarkovChain
from torchfilter.models.component import Term
from torchfilter.models.initial import Categorical
from torchfilter.models.learnable import Probabilities
from torchfilter.models.observations import LogLikelihood
from torchfilter.models.state_space import StateSpaceModel
from torchfilter.ops import checks, rows
from torchfilter.ops.random import Generators

# How much velocity and recent motion count against position. Validation picks one pair: a track
# can spend its states on motion, while an open arena needs them for position.
_LAYOUTS = ((0.35, 0.3), (0.2, 0.1), (0.05, 0.0))
_TRUSTS = (1.0, 0.6, 0.35)


def _chain(start: Tensor, transition: Term) -> HMMFilter:
    return HMMFilter(StateSpaceModel(Categorical(start), MarkovChain(transition), LogLikelihood()))


class FiniteStateDecoder(FilterDecoder):
    """An `HMMFilter` over prototypes of position and motion. It suits tracks, mazes and headings.

    Args:
        period: The period of the behaviour if it is an angle, or one for each axis, 0 for none.
        seed: For the prototypes and for training.
        num_states: The most states; a short recording gets one for every 20 bins.
    """

    method = "finite"
    places: Tensor
    spread: Tensor
    trust: Tensor

    def __init__(self, *, period: Period = None, seed: int = 0, num_states: int = 448) -> None:
        super().__init__(period=period, seed=seed)
        self.options["num_states"] = checks.require_count("num_states", num_states, minimum=2)
        self._layouts: tuple[tuple[float, float], ...] = _LAYOUTS

    def _build(self, states: int) -> None:  # type: ignore[override]
        even = torch.full((states, states), 1 / states)
        self.evidence = SpikeEvidence(len(self.active), self.dt)
        self.log_rates = nn.Parameter(torch.zeros(states, len(self.active)))
        self.bias = nn.Parameter(torch.zeros(states))
        self.register_buffer("places", torch.zeros(states, self.space.embedded))
        self.register_buffer("spread", torch.zeros(states, self.space.axes))
        self.register_buffer("trust", torch.ones(()))
        self.filter = _chain(even[0].clone(), Probabilities(even))

    def _start(self, lesson: Lesson) -> Learner:
        position, (now, lately) = lesson.space.embed(lesson.truth), atlas.motion(lesson)
        learners = [
            _FiniteLearner(self, lesson, torch.cat([position, a * now, b * lately], dim=1), now)
            for a, b in self._layouts
        ]
        if len(learners) == 1:
            return learners[0]
        losses = ranks.from_first([each.validate(blocks_only=False)[0] for each in learners])
        self._layouts = (self._layouts[best := losses.index(min(losses))],)
        return learners[best]

    def _understudy(self) -> "FiniteStateDecoder":
        other = self._member(self.method, self.options)
        other._layouts = self._layouts
        return other

    def _observe(self, counts: Tensor, memory: Any) -> tuple[Tensor, Any]:
        features, memory = self.evidence.features(counts, memory)
        return self.evidence(features, self.log_rates).add_(self.bias.double()), memory

    def _settled(self) -> HMMFilter:
        model: Any = self.filter.model
        twin = _chain(model.initial.probs, model.signal.transition())
        twin.validate = False
        return twin

    def _for_smoothing(self, y: Tensor) -> Tensor:
        return y.mul_(self.trust)

    def _infer(
        self, y: Tensor, state: FilterState | None, generator: Generators, smooth: bool
    ) -> tuple[Posterior, FilterState]:
        f, model = self.filter, self.filter.model
        if not torch.is_grad_enabled() and rows.on_host(y):
            # A twin with its matrix worked out, and without checks that these values cannot fail.
            f = remembered(self._settled, *model.parameters(), *model.buffers())
        out = (f.smooth if smooth else f)(y, state=state)
        return OnStates(out.mean, self.places, self.spread), out.state


class _FiniteLearner(Learner):
    iterations = 100

    def __init__(
        self, decoder: FiniteStateDecoder, lesson: Lesson, points: Tensor, velocity: Tensor
    ) -> None:
        super().__init__(lesson, decoder.seed)
        space, self.decoder = lesson.space, [decoder]  # In a list, it is not a part of this module.
        centres = atlas.prototypes(points, decoder.options["num_states"], decoder.seed)
        position = points[:, : space.embedded]
        values = torch.cat([position, position.square(), velocity.norm(dim=1, keepdim=True)], dim=1)
        self.sums = atlas.local_sums(lesson, points, centres, values)
        whole = self.sums.without(None)
        self.means = whole.values / whole.visits[:, None].clamp_min(1e-12)
        self.blurs = Blurs(lesson, centres)
        self.evidence = SpikeEvidence(len(lesson.rates), lesson.dt)
        self.rates, self.transitions = RateMaps(lesson, centres), Transitions(lesson, centres)
        self.slopes = nn.Parameter(torch.zeros(2))
        self.to(lesson.truth).evidence.rates.copy_(lesson.rates)
        self.features = lesson.shared("spikes", self.evidence.features)
        self.trust = 1.0

    def _tables(self, fold: int | None) -> tuple[Tensor, ...]:
        sums = self.sums.without(fold)
        space, visits = self.lesson.space, sums.visits + 1
        means = (sums.values + 0.01 * self.means) / (sums.visits[:, None] + 0.01)
        places, squares, speed = *means[:, :-1].chunk(2, dim=1), means[:, -1]
        bias = 0.6 * self.lesson.dt * (self.slopes[0] * visits.log() + self.slopes[1] * speed)
        spread = space.fold(squares - places.square()).relu() + self.blurs(visits, speed)
        chain = visits / visits.sum(), self.transitions(sums, speed)
        return self.rates(sums, fold), bias, places, spread, *chain

    def posterior(
        self,
        fold: int,
        bins: Tensor,
        state: FilterState | None,
        generator: Generators,
        smooth: bool = False,
    ) -> tuple[Posterior, FilterState]:
        log_rates, bias, places, spread, start, transition = self._tables(fold)
        f, y = _chain(start, transition), self.evidence(self.features[:, bins], log_rates) + bias
        out = f.smooth(self.trust * y, state=state) if smooth else f(y, state=state)
        return OnStates(out.mean, places, spread), out.state

    def tune_smoother(self) -> None:
        """A smoother counts correlated evidence from both sides, so it may need a lower power."""
        errors = {}
        for self.trust in _TRUSTS:
            errors[self.trust] = self.validate(blocks_only=False, smooth=True)[1]
        self.trust = ranks.from_first(min(errors, key=errors.__getitem__))

    def finish(self) -> None:
        (decoder,), (log_rates, bias, places, spread, start, transition) = (
            self.decoder,
            self._tables(None),
        )
        decoder._make(states=len(start))
        decoder.evidence, decoder.places, decoder.spread = (
            self.evidence,
            places.clone(),
            spread,
        )
        decoder.log_rates.copy_(log_rates)
        decoder.bias.copy_(bias)
        decoder.trust.fill_(self.trust)
        decoder.filter = _chain(start, Probabilities(transition))
