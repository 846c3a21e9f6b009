"""A decoder with a continuous state, built around `ParticleFilter`."""

import copy

import torch
from torch import Tensor, nn

from torchfilter.decoding.fitting.folds import Folds
from torchfilter.decoding.methods.filter_decoder import FilterDecoder
from torchfilter.decoding.methods.particle.model import flow_model
from torchfilter.decoding.methods.particle.trainable import TrainableFlow, infer
from torchfilter.decoding.methods.shared.spike_evidence import SpikeEvidence
from torchfilter.decoding.passes import Carry, Pass
from torchfilter.decoding.posteriors import Posterior
from torchfilter.decoding.space import Period
from torchfilter.filters.weighted.particle import ParticleFilter
from torchfilter.ops import checks


class ParticleDecoder(FilterDecoder[TrainableFlow]):
    """Particles over position and velocity, with learned tuning and dynamics.

    Args:
        period: The period of the behaviour if it is an angle, or one for each axis, 0 for none.
        seed: For the prototypes, for training and for the particles.
        num_particles: For decoding. Training uses an eighth as many in each stream.
        num_prototypes: At most this many kernels cover the visited states.
    """

    method = "particle"

    def __init__(
        self,
        *,
        period: Period = None,
        seed: int = 0,
        num_particles: int = 1024,
        num_prototypes: int = 159,
    ) -> None:
        super().__init__(period=period, seed=seed)
        self.options["num_particles"] = checks.require_count("num_particles", num_particles)
        self.options["num_prototypes"] = checks.require_count(
            "num_prototypes", num_prototypes, minimum=2
        )

    def _build(self, prototypes: int) -> None:  # type: ignore[override]
        self.evidence = SpikeEvidence(len(self.active), self.dt)
        self.log_rates = nn.Parameter(torch.zeros(prototypes, len(self.active)))
        self.log_blur = nn.Parameter(torch.zeros(self.space.axes))
        model = flow_model(prototypes, self.space.embedded)
        self.filter = ParticleFilter(model, self.options["num_particles"])

    def _block_size(self) -> int:
        return 1024

    def _start(self, folds: Folds) -> TrainableFlow:
        sizes = self.options["num_prototypes"], self.options["num_particles"]
        return TrainableFlow(folds, self.seed, *sizes)

    def _finish(self, trained: TrainableFlow) -> None:
        log_rates = trained.log_rates(None)
        self._make(prototypes=len(log_rates))
        self.evidence = trained.evidence
        self.log_blur = trained.log_blur
        self.log_rates.copy_(log_rates)
        self.filter = ParticleFilter(copy.deepcopy(trained.model), self.options["num_particles"])

    def _observe(self, counts: Tensor, carry: Carry) -> tuple[Tensor, Carry]:
        return self.evidence.observe(counts, self.log_rates, carry)

    def _infer(self, y: Tensor, carry: Carry, how: Pass) -> tuple[Posterior, Carry]:
        posterior, state = infer(self.filter, self.log_blur, self.dt, y, carry.state, how)
        return posterior, carry._replace(state=state)
