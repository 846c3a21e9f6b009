"""The exact filters through dynamax, whose initial law is that of the first observed state."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from with_jax import batched
from workloads import Arrays


def kalman(data: Arrays, variant: str, device: str) -> Callable[[], tuple]:
    def one(key: Array, y: Array) -> tuple:
        # Importing dynamax starts JAX, which must wait until its devices are set.
        from dynamax.linear_gaussian_ssm.inference import lgssm_filter, make_lgssm_params

        a, q, h, r = (jnp.asarray(data[name]) for name in ("matrix", "cov", "h", "noise"))
        r = r if variant.endswith("diagonal") else jnp.diag(r)
        out = lgssm_filter(make_lgssm_params(jnp.zeros(len(a)), a @ a.T + q, a, q, h, r), y)
        return out.filtered_means, out.marginal_loglik, jax.vmap(jnp.diag)(out.filtered_covariances)

    return batched(one, data["y"], variant, device)


def chain(data: Arrays, variant: str, device: str) -> Callable[[], tuple]:
    def one(key: Array, y: Array) -> tuple:
        from dynamax.hidden_markov_model import hmm_filter

        transition = data["transition"]
        out = hmm_filter(jnp.asarray(np.mean(transition, axis=0)), jnp.asarray(transition), y)
        probs = out.filtered_probs
        return probs, out.marginal_loglik, probs * (1 - probs)

    return batched(one, data["y"], variant, device)
