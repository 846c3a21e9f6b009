"""The same filters written directly in JAX, as jitted scans.

A batch is mapped in the ways a practised user would try, and the fastest counts: `vmap`; `map`,
which keeps `cond` a real branch; and `map` on each core, with either of JAX's generators.
"""

import math
import os
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from workloads import DT, OBSERVATION_COV, PARTICLES, SIGNAL_COV, Arrays


def _batched(one: Callable, y: np.ndarray, variant: str, device: str) -> Callable[[], tuple]:
    """Run `one(key, sequence)` over the rows of y."""
    jax.config.update("jax_platforms", device.split(":")[0])
    cores = 1
    if variant.startswith("cores") and device == "cpu":
        cores = math.gcd(len(y), os.cpu_count() or 1)
        jax.config.update("jax_num_cpu_devices", cores)
    key = jax.random.key(0, impl="unsafe_rbg" if variant.endswith("rbg") else "threefry2x32")
    arguments = jax.random.split(key, len(y)), jnp.asarray(y)

    def in_turn(keys: Array, rows: Array) -> tuple:
        return lax.map(lambda pair: one(*pair), (keys, rows))

    if cores > 1:
        fn, arguments = jax.pmap(in_turn), [a.reshape(cores, -1, *a.shape[1:]) for a in arguments]
    else:
        fn = jax.jit(jax.vmap(one) if variant == "vmap" else in_turn)
    lead = 2 if cores > 1 else 1
    return lambda: tuple(np.asarray(a).reshape(len(y), *a.shape[lead:]) for a in fn(*arguments)[:2])


def _systematic(key: Array, weights: Array) -> Array:
    count, edges = len(weights), jnp.cumsum(weights)
    ends = jnp.ceil(edges / edges[-1] * count - jax.random.uniform(key)).astype(jnp.int32)
    marks = jnp.zeros(count, jnp.int32).at[ends].add(1, mode="drop", indices_are_sorted=True)
    return jnp.cumsum(marks)


def _bootstrap(key: Array, y: Array, size: int, move: Callable, log_likelihood: Callable) -> tuple:
    equal = -math.log(PARTICLES)

    def step(carry: tuple, now: tuple) -> tuple:
        (x, log_w, w), (y_k, (pick, noise)) = carry, now
        x, log_w = lax.cond(
            w @ w > 2 / PARTICLES,
            lambda: (x[_systematic(pick, w)], jnp.full_like(log_w, equal)),
            lambda: (x, log_w),
        )
        x = move(x, jax.random.normal(noise, x.shape))
        log_w = log_w + log_likelihood(x, y_k)
        total = jax.nn.logsumexp(log_w)
        w = jnp.exp(log_w - total)
        mean = w @ x
        return (x, log_w - total, w), (mean, total, w @ (x - mean) ** 2)

    first, rest = jax.random.split(key)
    log_w = jnp.full(PARTICLES, equal, jnp.float32)
    start = jax.random.normal(first, (PARTICLES, size)), log_w, jnp.exp(log_w)
    mean, totals, variance = lax.scan(step, start, (y, jax.random.split(rest, (len(y), 2))))[1]
    return mean, totals.sum(), variance


def double_well(data: Arrays, variant: str, device: str) -> Callable[[], tuple]:
    variance = OBSERVATION_COV * DT

    def move(x: Array, noise: Array) -> Array:
        return x - 4 * DT * x * (x * x - 1) + math.sqrt(SIGNAL_COV * DT) * noise

    def log_likelihood(x: Array, y: Array) -> Array:
        return -0.5 * ((y[0] - x[:, 0] * DT) ** 2 / variance + math.log(2 * math.pi * variance))

    return _batched(
        lambda key, y: _bootstrap(key, y, 1, move, log_likelihood), data["y"], variant, device
    )
