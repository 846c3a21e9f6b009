"""The Kalman filter's algebra for priors that are wide or infinite, and sensors without noise.

A covariance is split as P = C + W W' + κ U U' with κ → ∞. C is what the noise has added, and W and
U are square roots of what is left of the prior. Sizes that differ by many orders are thus never
added, and no result is a difference of large numbers. Channels are taken one at a time, so no
matrix is inverted, and one that is known in advance is simply passed over.

Matrices are `[B, D, D]`, with no axis for points. An axis of size 1 is shared by the rows.
"""

import functools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchfilter.ops import gaussian
from torchfilter.ops.gaussian import matmul
from torchfilter.ops.rows import map_fields, on_host

# A sum this much smaller than its terms is rounding error, and stands for an exact 0.
_CANCELLED = 1e-12
# The same for U, where an error that is taken for real would be multiplied by infinity.
_CANCELLED_DIFFUSE = 1e-10


class Split(NamedTuple):
    """P = narrow + wide wide' + ∞ diffuse diffuse'.

    A column is in use in only one of the roots. Both may have no columns at all.
    """

    narrow: Tensor
    wide: Tensor
    diffuse: Tensor


class Sensors(NamedTuple):
    """Channels with independent noise: mixing y = matrix x + N(0, diag(variances))."""

    matrix: Tensor  # [B, L, D]
    variances: Tensor  # [B, L, 1]
    mixing: Tensor | None  # [B, L, L], unit lower-triangular; None stands for the identity


class Conditioned(NamedTuple):
    """What `condition` finds, for each of N vectors of innovations."""

    shift: Tensor  # [B, D, N]: the change of the mean
    cov: Split
    errors: Tensor  # [B, L, N]: each channel's innovation given the channels before it
    variances: Tensor  # [B, L, 1]: the variance of that, or the factor of κ in it if it is infinite
    infinite: Tensor  # [B, L, 1]


def of(cov: Tensor) -> Split:
    """The split of a prior, which may have inf on its diagonal."""
    unknown = cov.diagonal(dim1=-2, dim2=-1).isinf()
    finite = torch.where(unknown[..., None] | unknown[..., None, :], 0.0, cov)
    root = gaussian.pivoted_root(finite)
    # A root has no gradient where a variance is 0, so those rows and columns stay in C.
    known = finite.diagonal(dim1=-2, dim2=-1) == 0
    narrow = finite * (known[..., None] | known[..., None, :])
    return Split(narrow, root, torch.diag_embed(unknown.to(cov.dtype)))


def rootless(cov: Tensor) -> Split:
    return Split(cov, cov[..., :0], cov[..., :0])


def is_zero(root: Tensor) -> bool:
    """True only if `root` has no columns, or is free to read and 0."""
    return not root.shape[-1] or (on_host(root) and not root.any())


def finite_part(cov: Split) -> Tensor:
    if is_zero(cov.wide):
        return cov.narrow
    return cov.narrow + gaussian.gram(cov.wide)


def total(cov: Split) -> Tensor:
    """P itself, with ±inf in the entries that grow with κ."""
    if is_zero(cov.diffuse):
        return finite_part(cov)
    u = cov.diffuse.detach()
    u = u / _nonzero(u.abs().amax(-1, keepdim=True))
    growth = _product(u, u.mT, _CANCELLED_DIFFUSE)
    return torch.where(growth == 0, finite_part(cov), growth.sign() * math.inf)


def predict(cov: Split, matrix: Tensor, noise: Tensor) -> Split:
    """A P A' + Q: the roots are multiplied by A, and the noise goes to C."""
    moved = matmul(matmul(matrix, cov.narrow), matrix.mT)
    moved = _without_residue(moved, matmul(matrix.abs(), _deviations(cov.narrow)).square())
    return Split(
        gaussian.symmetric(moved + noise),
        cov.wide if is_zero(cov.wide) else _product(matrix, cov.wide, _CANCELLED),
        _diffuse_product(matrix, cov.diffuse),
    )


def separate(matrix: Tensor, noise: Tensor, observed: Tensor | None, eps: float) -> Sensors:
    """Make channels independent, by taking from each what those before it say of its noise.

    `noise` `[B, L]` or `[B, L, L]` may be singular. It and `matrix` were rounded to a relative
    `eps`. A channel that is not `observed` `[B, L]` becomes unit noise that sees nothing.
    """
    size = matrix.shape[-2]
    if observed is None:
        observed = noise.new_ones(1, size, dtype=torch.bool)
    matrix = matrix * observed[..., None]
    if noise.ndim == 2:
        return Sensors(matrix, torch.where(observed, noise, 1.0)[..., None], None)
    eye = gaussian.identity(size, noise)
    rest = torch.where(observed[..., None] & observed[..., None, :], noise, eye)
    mixing = eye.expand_as(rest)
    scale = _deviations(rest)
    variances = []
    later = torch.arange(size, device=noise.device)[:, None]
    for j in range(size):
        pivot = rest[:, j, None, j, None]
        row = mixing[:, j, None]
        spent = pivot <= eps * matmul(row.detach().abs(), scale).square()
        variances.append(_zeroed(pivot, spent))
        share = rest[..., j, None] / torch.where(spent, 1.0, pivot) * (~spent & (later > j))
        rest = rest - share * rest[:, j, None]
        mixing = mixing - share * row
    return Sensors(_product(mixing, matrix, 16 * eps), torch.cat(variances, dim=1), mixing)


def condition(
    cov: Split, sensors: Sensors, innovations: Tensor, floor: Tensor | None = None
) -> Conditioned:
    """Condition on the channels in turn, given their mixed `innovations` `[B, L, N]`.

    A channel whose variance is under its `floor` `[B, L, 1]` is passed over.
    """
    shift = innovations.new_zeros(1, cov.narrow.shape[-1], innovations.shape[-1])
    errors = []
    variances = []
    infinite = []
    scale = _deviations(cov.narrow)
    for j in range(sensors.matrix.shape[1]):
        h = sensors.matrix[:, j, None]
        r = sensors.variances[:, j, None]
        after, gain, variance, unbounded = _one_channel(cov, h, r, scale)
        if floor is not None:
            used = unbounded | (variance > floor[:, j, None])
            after = map_fields(functools.partial(torch.where, used), after, cov)
            gain = gain * used
        cov = after
        errors.append(innovations[:, j, None] - matmul(h, shift))
        shift = shift + gain * errors[-1]
        variances.append(variance)
        infinite.append(unbounded)
    columns = (torch.cat(torch.broadcast_tensors(*x), dim=1) for x in (errors, variances, infinite))
    return Conditioned(shift, cov, *columns)


def log_likelihood(found: Conditioned, observed: Tensor, slack: Tensor) -> Tensor:
    """The log-density `[B]` of the first innovations, in the `observed` `[B, L, 1]` channels.

    A channel of infinite variance κ f adds -½ log 2πf. One of variance 0 adds nothing if its
    innovation is within `slack` `[B, L, 1]` of 0, and is impossible otherwise.
    """
    known = found.variances == 0
    variances = _nonzero(found.variances)
    errors = found.errors[..., :1]
    distance = torch.where(found.infinite | known, 0.0, errors).square() / variances
    terms = (gaussian.LOG_2PI + variances.log() + distance) * (observed & ~known) / -2
    impossible = observed & known & (errors.abs() > slack)
    return torch.where(impossible, -math.inf, terms).sum((-2, -1))


def look_back(cov: Split, matrix: Tensor, noise: Tensor, floor: Tensor) -> tuple[Tensor, Split]:
    """`kalman.look_back`: the next state is an observation of this one, with D channels."""
    sensors = separate(matrix, noise, None, 1e-14)
    mixing = gaussian.identity(matrix.shape[-1], matrix)[None]
    found = condition(cov, sensors, mixing if sensors.mixing is None else sensors.mixing, floor)
    return found.shift, found.cov


def add(cov: Split, other: Split) -> Split:
    """The sum, in which the finite part of `other` joins C."""
    diffuse = cov.diffuse
    if not is_zero(other.diffuse):
        both = torch.cat(torch.broadcast_tensors(diffuse, other.diffuse), dim=-1).detach()
        joined = gaussian.pivoted_root(_product(both, both.mT, _CANCELLED_DIFFUSE))
        diffuse = torch.where((other.diffuse != 0).any((-2, -1), keepdim=True), joined, diffuse)
    return Split(cov.narrow + finite_part(other), cov.wide, diffuse)


def _one_channel(
    cov: Split, h: Tensor, r: Tensor, scale: Tensor
) -> tuple[Split, Tensor, Tensor, Tensor]:
    """Condition on h x + N(0, r): P, the gain, the innovation's variance, and if it is infinite.

    The parts are taken from the narrowest to the widest. Each root is turned so that h sees one
    column alone, which then shrinks by a factor, or moves from U to W.
    """
    narrow, gain, variance = _condition_narrow(cov.narrow, h, r, scale)
    wide = cov.wide
    diffuse = cov.diffuse
    infinite = torch.zeros_like(variance, dtype=torch.bool)
    if not is_zero(wide):
        seen = _isolate(wide, _product(h, wide, _CANCELLED), gain, variance, _CANCELLED)
        whole = variance + seen.length.square()
        gain = gain + seen.column * (seen.length / _nonzero(whole))
        shrink = torch.where(seen.length > 0, gaussian.sqrt(variance / _nonzero(whole)), 1.0)
        wide = seen.others + seen.column * shrink * seen.place
        variance = whole
    if not is_zero(diffuse):
        view = _product(h, diffuse, _CANCELLED_DIFFUSE)
        seen = _isolate(diffuse, view, gain, torch.zeros_like(variance), _CANCELLED_DIFFUSE)
        infinite = seen.length > 0
        extra = seen.column / _nonzero(seen.length)
        wide = wide + extra * gaussian.sqrt(variance) * seen.place
        gain = gain + extra
        diffuse = seen.others
        variance = torch.where(infinite, seen.length.square(), variance)
    return Split(narrow, wide, diffuse), gain, variance, infinite


def _condition_narrow(
    cov: Tensor, h: Tensor, r: Tensor, scale: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """(I - K h) C (I - K h)' + K r K', the gain K = C h' / f, and f = h C h' + r.

    `scale` holds the standard deviations before any channel, which set C's rounding errors.
    """
    cross = matmul(cov, h.mT)
    explained = matmul(h, cross)
    exact = r == 0
    spent = explained <= _CANCELLED * matmul(h.abs(), scale).square() * exact
    variance = _zeroed(explained, spent) + r
    gain = _zeroed(cross, spent) * (variance > 0) / _nonzero(variance)
    kept = gaussian.identity(cov.shape[-1], cov) - gain * h
    left = _without_residue(matmul(matmul(kept, cov), kept.mT), scale.square() * exact)
    return gaussian.symmetric(left + gain * r * gain.mT), gain, variance


class _Isolated(NamedTuple):
    """A root whose columns are turned so that a sensor sees only one of them."""

    column: Tensor  # [B, D, 1]: that column, or 0 if the sensor sees none
    length: Tensor  # [B, 1, 1]: how much the sensor sees of it
    place: Tensor  # [B, 1, D]: 1 at its index
    others: Tensor  # [B, D, D], with 0 in its place


def _isolate(root: Tensor, view: Tensor, gain: Tensor, floor: Tensor, tiny: float) -> _Isolated:
    """Householder's reflection of (I - gain h) root, where `view` is h root.

    A view whose square vanishes beside `floor` counts as none.
    """
    square = view.square().sum(-1, keepdim=True)
    sees = square > 1e-20 * floor
    index = torch.arange(view.shape[-1], device=view.device)
    place = ((index == view.abs().argmax(-1, keepdim=True)) & sees).to(view.dtype)
    length = torch.where(sees, square, 1.0).sqrt() * sees
    unit = view / _nonzero(length) * sees
    lead = (unit * place).sum(-1, keepdim=True)
    normal = unit + lead.sign() * place
    mirror = gaussian.identity(len(index), root) - normal.mT * normal / (1 + lead.abs())
    others = _product(root, mirror, tiny) * (1 - place) - gain * view * ~sees
    along = matmul(root, unit.mT)
    column = along - gain * length
    column = _zeroed(column, column.abs() <= tiny * along.abs())
    return _Isolated(column, length, place, others)


def _diffuse_product(matrix: Tensor, diffuse: Tensor) -> Tensor:
    """A U. An entry such as sin π, which is 0 but for rounding, passes no infinity on."""
    if is_zero(diffuse):
        return diffuse
    size = matrix.detach().abs()
    largest = torch.minimum(size.amax(-1, keepdim=True), size.amax(-2, keepdim=True))
    moved = _product(_zeroed(matrix, size <= 1e-15 * largest), diffuse, _CANCELLED_DIFFUSE)
    # A column stays infinite however long it shrinks or grows, so it is kept within range.
    peak = _nonzero(moved.detach().abs().amax(-2, keepdim=True))
    return moved * (peak.clamp(1e-100, 1e100) / peak)


def _product(a: Tensor, b: Tensor, tiny: float) -> Tensor:
    """a b, with 0 where the terms cancel to within `tiny` of their size."""
    product = matmul(a, b)
    return _zeroed(product, product.abs() <= tiny * matmul(a.detach().abs(), b.detach().abs()))


def _without_residue(cov: Tensor, terms: Tensor) -> Tensor:
    """`cov`, with 0 in each row and column whose variance is rounding error beside `terms`."""
    spent = cov.diagonal(dim1=-2, dim2=-1)[..., None] <= 1e-14 * terms
    return _zeroed(cov, spent | spent.mT)


def _deviations(cov: Tensor) -> Tensor:
    return cov.detach().diagonal(dim1=-2, dim2=-1).abs().sqrt()[..., None]


def _zeroed(x: Tensor, mask: Tensor) -> Tensor:
    """`x` with the value 0 under `mask`. The gradient is kept, since a 0 may still be learned."""
    return x - x.detach() * mask


def _nonzero(x: Tensor) -> Tensor:
    return torch.where(x == 0, 1.0, x)
