import copy
import functools

import pytest

from torchfilter.decoding import (
    AutoDecoder,
    FiniteStateDecoder,
    KalmanDecoder,
    LatentDecoder,
    ParticleDecoder,
    Training,
)
from torchfilter.recordings import Recording, simulate_place_cells

_WHOLE = simulate_place_cells(seconds=100, units=16, dt=0.2, seed=1)
TRAIN, TEST = Recording(_WHOLE.counts, _WHOLE.state, 0.2, units=range(10, 26)).split(0.8)
BRIEF = Training(iterations=2, streams=4, window=8)
CLOSED_FORM = Training(iterations=0)
KINDS = {
    "finite": FiniteStateDecoder,
    "kalman": KalmanDecoder,
    "particle": functools.partial(ParticleDecoder, num_particles=128, num_prototypes=20),
}


@functools.cache
def _fitted(method):
    if method == "latent":
        return LatentDecoder(size=4, num_particles=32).fit(TRAIN, BRIEF)
    if method != "auto":
        return KINDS[method]().fit(TRAIN, BRIEF)
    # A blend of all three, which a fit seldom keeps.
    members, auto = {name: _fitted(name) for name in KINDS}, AutoDecoder()
    auto._adopt(TRAIN.dt, TRAIN.units, 16, members["finite"].active, members["finite"].space)
    causal = [["finite", False, 0.5], ["kalman", False, 0.3], ["particle", False, 0.2]]
    entries = {k: {"options": m.options, "sizes": m._sizes} for k, m in members.items()}
    auto._make(members=entries, blends=[causal, [["finite", True, 0.5], *causal[1:]]])
    auto.members.update(members)
    auto.rates.copy_(members["finite"].rates)
    auto.watch = members["finite"].watch
    return auto


def fitted(method):
    return copy.deepcopy(_fitted(method))


@pytest.fixture(params=[*KINDS, "latent", "auto"])
def decoder(request):
    return fitted(request.param)
