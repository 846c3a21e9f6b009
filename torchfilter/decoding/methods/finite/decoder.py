"""A decoder whose states and transitions come from the animal's own paths."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from torchfilter.decoding.fitting.folds import Folds
from torchfilter.decoding.fitting.training import TrainingRun
from torchfilter.decoding.methods.filter_decoder import FilterDecoder
from torchfilter.decoding.methods.finite import forward_validation, retuning
from torchfilter.decoding.methods.finite.trainable import TrainableChain, chain_filter, motion
from torchfilter.decoding.methods.shared.spike_evidence import SpikeEvidence
from torchfilter.decoding.passes import Carry, Pass, Table
from torchfilter.decoding.posteriors import OnStates, Posterior
from torchfilter.decoding.space import Period
from torchfilter.decoding.units.retuning import Later
from torchfilter.models.terms.learnable import Probabilities
from torchfilter.ops import checks
from torchfilter.recordings import Recording

# How much velocity and recent motion count against position. Validation picks one pair: a track
# can spend its states on motion, while an open arena needs them for position.
_LAYOUTS = ((0.35, 0.3), (0.2, 0.1), (0.05, 0.0))


class FiniteStateDecoder(FilterDecoder[TrainableChain]):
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
        self._build_chain(states, SpikeEvidence(len(self.active), self.dt))

    def _build_chain(self, states: int, evidence: SpikeEvidence) -> None:
        self.evidence = evidence
        even = torch.full((states, states), 1 / states)
        self.log_rates = nn.Parameter(torch.zeros(states, len(evidence.rates)))
        self.bias = nn.Parameter(torch.zeros(states))
        self.register_buffer("places", torch.zeros(states, self.space.embedded))
        self.register_buffer("spread", torch.zeros(states, self.space.axes))
        self.register_buffer("trust", torch.ones(()))
        self.filter = chain_filter(even[0].clone(), Probabilities(even))

    def _start(
        self, folds: Folds, kind: Callable[..., TrainableChain] = TrainableChain
    ) -> TrainableChain:
        position = folds.space.embed(folds.truth)
        now, lately = motion(folds)
        states = self.options["num_states"]
        chains = []
        for a, b in self._layouts:
            points = torch.cat([position, a * now, b * lately], dim=1)
            chains.append(kind(folds, self.seed, states, points, now))
        if len(chains) > 1:
            losses = [c.validate(blocks_only=False).loss for c in chains]
        else:
            losses = [0.0]
        best = losses.index(min(losses))
        self._layouts = (self._layouts[best],)
        return chains[best]

    def _finish(self, trained: TrainableChain, **sizes: object) -> None:
        chain = trained.without(None)
        self._make(states=len(chain.start), **sizes)
        self.evidence = trained.evidence
        self.places = chain.places.clone()
        self.spread = chain.spread
        self.log_rates.copy_(chain.log_rates)
        self.bias.copy_(chain.bias)
        self.trust.fill_(trained.trust)
        self.filter = chain_filter(chain.start, Probabilities(chain.transition))

    def _missing_blur(self, recording: Recording, run: TrainingRun) -> Tensor | None:
        other = self._sibling(type(self), self.options)
        other._layouts = self._layouts
        return forward_validation.missing_blur(other, recording, run)

    @property
    def _retunes(self) -> bool:
        return not self.takes_marks

    def _retune(self, later: Later) -> None:
        def smooth(values: Tensor) -> tuple[Tensor, Tensor]:
            counts, _ = self._activity(values, Carry())
            y, _ = self._observe(counts, Carry())
            return counts, self.filter.smooth(self.trust * y).mean

        if self._retunes:
            retuning.retune(self.log_rates, self.rates, self.dt, later, smooth)

    def _observe(self, counts: Tensor, carry: Carry) -> tuple[Tensor, Carry]:
        y, carry = self.evidence.observe(counts, self.log_rates, carry)
        return y.add_(self.bias.to(y)), carry

    def _infer(self, y: Tensor, carry: Carry, how: Pass) -> tuple[Posterior, Carry]:
        out = how.run(self.filter, y.mul_(self.trust) if how.smooth else y, carry.state)
        weights = self.places, self.spread, self.space.low
        table = Table.renew(carry.state_marginals, self._state_marginals, *weights)
        posterior = OnStates(out.mean, self.places, table.values)
        return posterior, carry._replace(state=out.state, state_marginals=table)

    def _state_marginals(self) -> Tensor:
        return self.space.bumps(self.space.unembed(self.places), self.spread)
