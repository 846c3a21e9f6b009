"""The block of a Gaussian regression z = M s + c + N(0, S), where z and s may both be hidden.

The initial law is one with no s, a linear signal one of a state on the last, and a linear sensor
one of the data on the state.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchfilter.estimation.em.blocks import Block, assign
from torchfilter.estimation.em.steps import Steps, pick, select
from torchfilter.models.observations.gaussian import GaussianObservation
from torchfilter.models.short_cuts import is_exactly
from torchfilter.models.step import Step
from torchfilter.models.terms.component import Component
from torchfilter.models.terms.learnable import Probabilities
from torchfilter.ops import gaussian
from torchfilter.ops.kalman import Linear

_LEAST_SHARE = 1e-18  # A variance is kept above this share of its entry's mean square.
_NUMBERS = 2**22  # The room for the matrices of steps with missing channels.


class Moments(NamedTuple):
    """The smoothed law of (z, s) at N steps, with z first."""

    mean: Tensor  # [N, Z + S]
    cov: Tensor  # [N, Z + S, Z + S], or [1, ...] for the sum if all steps have the same M and S


class Names(NamedTuple):
    """What a part calls M and c."""

    matrix: str | None
    offset: str


def varies(terms: Linear) -> bool:
    return len(terms.matrix) > 1 or len(terms.cov) > 1


def full(cov: Tensor, size: int) -> Tensor:
    """`[N or 1, size, size]`. An infinite variance leaves zeros beside it."""
    return (torch.diag_embed(cov.expand(-1, -1, size)) if gaussian.is_diagonal(cov) else cov)[:, 0]


class Regression(Block):
    """-½ Σ (log det S + E[r' S⁻¹ r]) with r = z - M s - c.

    Entries of z whose variance is 0 or infinite say nothing of the parameters, and are left out.

    Args:
        read: Gives the part's present M, S and c at the N steps.
        names: None if the part computes those from its terms, so that there is no formula.
    """

    def __init__(
        self,
        label: str,
        part: Component,
        step: Step,
        read: Callable[[], Linear],
        moments: Moments,
        names: Names | None,
    ) -> None:
        super().__init__(label, part, step)
        self.read = read
        self.moments = moments
        self.names = names
        if names is None:
            self.terms = ()
        else:
            self.terms = tuple(n for n in (*names, "cov") if n)
        matrix, cov, _ = terms = read()
        self.size = matrix.shape[-2]
        self.varies = varies(terms)
        variances = full(cov, self.size).diagonal(dim1=-2, dim2=-1)
        self.live = ((variances > 0) & variances.isfinite()).any(0)
        self.exact = (variances == 0).all(0)

    def scatter(self, terms: Linear) -> Tensor:
        """E[r r'] at each step, or its sum `[1, Z, Z]`."""
        weights, residual = self._residual(terms)
        if self.varies:
            outer = residual[:, :, None] * residual[:, None]
        else:
            outer = residual.T @ residual
        return outer + weights @ self.moments.cov @ weights.mT

    def _residual(self, terms: Linear) -> tuple[Tensor, Tensor]:
        """W = [I, -M], and E[r] `[N, Z]`."""
        matrix = terms.matrix[:, 0]
        mean = self.moments.mean
        eye = gaussian.identity(self.size, mean).expand(len(matrix), -1, -1)
        weights = torch.cat([eye, -matrix], -1)
        if len(weights) == 1:
            moved = mean @ weights[0].T
        else:
            moved = (weights @ mean[..., None])[..., 0]
        return weights, moved - terms.offset[:, 0]

    def objective(self) -> Tensor:
        terms = self.read()
        cov, scatter = (
            x[:, self.live][..., self.live]
            for x in (full(terms.cov, self.size), self.scatter(terms))
        )
        factor, failed = torch.linalg.cholesky_ex(cov)
        log_det = 2 * factor.diagonal(dim1=-2, dim2=-1).log().sum(-1).mean()
        misfit = (torch.cholesky_inverse(factor) * scatter).sum() if not failed.any() else torch.nan
        return -(len(self.moments.mean) * log_det + misfit) / 2

    def check(self, learned: Sequence[Tensor]) -> None:
        if not learned:
            return
        if not self.objective().isfinite():
            raise ValueError(
                f"{self.label}'s cov is singular, and EM cannot move terms in a direction without "
                "noise; expected a positive definite cov, apart from rows and columns of zeros"
            )
        matrix, cov, offset = self.read()
        parts = matrix[:, 0], full(cov, self.size), offset.expand(-1, -1, self.size).mT
        for row in self.exact.nonzero()[:, 0].tolist():
            entries = torch.cat([part[:, row].flatten() for part in parts])
            # Weights with no simple relation among them, so that slopes do not cancel.
            weights = torch.arange(len(entries), device=entries.device).add(1).sin()
            total = (entries * weights).sum()
            slopes = torch.autograd.grad(total, learned, retain_graph=True, materialize_grads=True)
            if any(slope.any() for slope in slopes):
                raise ValueError(
                    f"entry {row} of {self.label} has no noise, so EM cannot move its terms; "
                    "expected noise there, or a function that keeps that row constant"
                )

    def has_formula(self, name: str) -> bool:
        term = getattr(self.part, name)
        if self.names is None or not self.live.all() or isinstance(term, Probabilities):
            return False
        value = self.part.known(name)
        assert value is not None
        if name == "cov":
            return value.ndim < 2 or value.shape == (self.size, self.size)
        whole = name == self.names.matrix or (value.ndim < 2 and value.numel() == self.size)
        return isinstance(term, nn.Parameter) and whole and not self.varies

    def solve(self, names: set[str]) -> None:
        assert self.names is not None
        matrix, offset = (name if name in names else None for name in self.names)
        if matrix or offset:
            self._solve_mean(matrix, offset)
        if "cov" in names:
            self._solve_cov()

    def _solve_mean(self, matrix: str | None, offset: str | None) -> None:
        """Regress the residual on s. What the data cannot tell apart then stays as it was."""
        terms = self.read()
        size = self.size
        weights, residual = self._residual(terms)
        shift = residual.mean(0)
        source = self.moments.mean[:, size:]
        if matrix:
            centre = source.mean(0) * bool(offset)
            source = source - centre
            cov = self.moments.cov[0]
            cross = residual.T @ source + (weights[0] @ cov)[:, size:]
            change = cross @ _pseudo_inverse(source.T @ source + cov[size:, size:])
            assign(getattr(self.part, matrix), terms.matrix[0, 0] + change)
            shift = shift - change @ centre
        if offset:
            assign(getattr(self.part, offset), terms.offset[0, 0] + shift)

    def _solve_cov(self) -> None:
        best = gaussian.symmetric(self.scatter(self.read()).sum(0)) / len(self.moments.mean)
        old = self.part.known("cov")
        assert old is not None
        squares = self.moments.mean[:, : self.size].square().mean(0)
        squares = torch.where(squares > 0, squares, squares.max())
        least = (_LEAST_SHARE * squares).clamp_min(100 * torch.finfo(old.dtype).tiny)
        variances = torch.maximum(best.diagonal(), least)
        if old.ndim == 2:
            best = _definite(best, variances, ridge=max(64 * torch.finfo(old.dtype).eps, 1e-10))
        else:
            best = variances if old.numel() > 1 else variances.mean()
        assign(self.part.cov, best)


def _definite(cov: Tensor, variances: Tensor, ridge: float) -> Tensor:
    """A constant channel is made independent, and a copy of another gets a little noise."""
    scale = variances.sqrt()
    eye = gaussian.identity(len(cov), cov)
    inverse = (variances <= cov.diagonal()) / scale
    correlation = cov * inverse * inverse[:, None] * (1 - eye) + eye
    lacking = (ridge - torch.linalg.eigvalsh(correlation)[0]).relu()
    return (correlation + lacking * eye) * scale * scale[:, None]


def _pseudo_inverse(gram: Tensor) -> Tensor:
    """Scaled first, so that what counts as 0 does not depend on the units of the state."""
    scale = torch.where(gram.diagonal() > 1e-200, gram.diagonal(), torch.inf).rsqrt()
    both = scale * scale[:, None]
    return torch.linalg.pinv(gram * both, rtol=1e-12, hermitian=True) * both


def sensor_block(
    observation: GaussianObservation, steps: Steps, mean: Tensor, cov: Tensor
) -> Regression:
    """For smoothed states `[N, D]` and `[N, D, D]`. Steps with no data at all are left out."""
    seen = steps.sensing.observed.any((1, 2))
    step = select(steps.sensing, seen)
    y = steps.y[seen, 0].double()
    mean = mean[seen]
    cov = cov[seen]

    def read() -> Linear:
        return observation.linear_terms(mean.shape[1], step)

    terms = read()
    observed = step.observed[:, 0]
    size = y.shape[1]
    width = y.shape[1] + mean.shape[1]
    joint = y.new_zeros(len(y) if varies(terms) else 1, width, width)
    joint[:, size:, size:] = cov if len(joint) > 1 else cov.sum(0)
    apart = len(joint) > 1
    diagonal = gaussian.is_diagonal(terms.cov)
    room = width * (mean.shape[1] if diagonal and not apart else width)
    for part in (~observed.all(1)).nonzero()[:, 0].split(max(1, _NUMBERS // room)):
        local = Linear(*[pick(term, part) for term in terms])
        y[part], slope, noise = _complete(local, y[part], observed[part], mean[part])
        cross = slope @ cov[part]
        kept = "n" * apart
        spread = torch.einsum(f"nld,nmd->{kept}lm", cross, slope)
        noise, cross = (x if apart else x.sum(0, keepdim=True) for x in (noise, cross))
        rows = part if apart else slice(None)
        joint[rows, :size, :size] += spread + full(noise, size)
        joint[rows, :size, size:] += cross
        joint[rows, size:, :size] += cross.mT
    if is_exactly(observation, GaussianObservation):
        names = Names("h", "offset")
    else:
        names = None
    moments = Moments(torch.cat([y, mean], 1), joint)
    return Regression("the observation", observation, step, read, moments, names)


def _complete(
    terms: Linear, y: Tensor, observed: Tensor, mean: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The mean of the whole of y, and its slope and covariance given x and the channels seen.

    The noise of missing channels is regressed on that of the others, so y = Hx + c + K (y - Hx - c)
    plus what is left of the noise, whose covariance is (I - K) R.
    """
    matrix = terms.matrix[:, 0]
    expected = (matrix @ mean[..., None])[..., 0] + terms.offset[:, 0]
    if gaussian.is_diagonal(terms.cov):
        missing = ~observed
        return y + missing * expected, matrix * missing[..., None], terms.cov * missing[:, None]
    noise = terms.cov[:, 0]
    eye = gaussian.identity(y.shape[1], y)
    used = torch.diag_embed(observed & (noise.diagonal(dim1=-2, dim2=-1) > 0)).to(y)
    solved, _ = torch.linalg.solve_ex(used @ noise @ used + (eye - used), used @ noise)
    gain = torch.where(observed[..., None], eye, solved.mT)
    y = expected + (gain @ (y - expected)[..., None])[..., 0]
    return y, matrix - gain @ matrix, (noise - gain @ noise)[:, None]
