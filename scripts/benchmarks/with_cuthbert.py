"""The bootstrap filter through cuthbert."""

from collections.abc import Callable

import jax
from jax import Array
from with_jax import batched, well_move, well_score
from workloads import PARTICLES, Arrays


def double_well(data: Arrays, variant: str, device: str) -> Callable[[], tuple]:
    def one(key: Array, y: Array) -> tuple:
        import cuthbert
        from cuthbert.smc.particle_filter import build_filter
        from cuthbertlib.resampling import adaptive, systematic

        f = build_filter(
            lambda key: jax.random.normal(key, (1,)),
            lambda key, x, y: well_move(x, jax.random.normal(key, x.shape)),
            lambda before, x, y: well_score(x, y),
            PARTICLES,
            adaptive.ess_decorator(systematic.resampling, 0.5),
        )
        first, rest = jax.random.split(key)
        states = cuthbert.filter(f, y, f.init_prepare(key=first), key=rest)
        mean = (jax.nn.softmax(states.log_weights)[..., None] * states.particles).sum(1)
        return mean[1:], states.log_normalizing_constant[-1]

    return batched(one, data["y"], variant, device)
