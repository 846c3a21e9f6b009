"""Linear and Riccati recurrences, solved for all steps in about log T rounds. Time comes first."""

import torch
from torch import Tensor

from torchfilter.ops import gaussian, kalman
from torchfilter.ops.rows import on_host

# Below this many steps, or from this many numbers a step, a plain loop is quicker on a CPU.
_FEW_STEPS = 4
_WIDE = 512


def times(x: Tensor, matrices: Tensor) -> Tensor:
    """The rows `[T, B, D]` of each step times its matrix. The last matrix serves all later steps.

    `matrices` is `[n, B or 1, D, E]`.
    """
    count = min(len(matrices), len(x) + 1) - 1
    if matrices.shape[1] > 1:
        head = (x[:count, :, None] @ matrices[:count])[:, :, 0]
        return torch.cat([head, (x[count:].transpose(0, 1) @ matrices[-1]).transpose(0, 1)])
    tail = x[count:] @ matrices[-1, 0]
    if count:
        return torch.cat([x[:count] @ matrices[:count, 0], tail])
    return tail


def linear(matrices: Tensor, terms: Tensor) -> Tensor:
    """x_0 = terms_0 and x_k = x_k-1 matrices_k-1 + terms_k, with matrices as in `times`."""
    steps = len(terms)
    last = len(matrices) - 1
    wide = on_host(terms) and terms[0].numel() >= _WIDE
    if matrices.shape[1] == 1 and (steps <= _FEW_STEPS or wide):
        each = matrices[:, 0].unbind()
        first, *rest = terms.unbind()
        rows = [first]
        for k, term in enumerate(rest):
            rows.append(torch.addmm(term, rows[-1], each[min(k, last)]))
        return torch.stack(rows)
    if steps == 1:
        return terms
    # The odd steps obey a recurrence of half the length, and the even ones follow from them.
    padded = torch.cat([matrices, matrices[-1:].expand(2 + (last + 1) % 2, -1, -1, -1)])
    into_odd = padded[::2]
    into_even = padded[1::2]
    if last == 0:
        into_odd = into_even = matrices
    if last:
        both = into_even[:-1] @ into_odd[1:]
    else:
        both = matrices @ matrices
    half = steps // 2
    odd = linear(both[:half], times(terms[: 2 * half : 2], into_odd) + terms[1::2])
    even = torch.cat([terms[:1], times(odd[: (steps - 1) // 2], into_even) + terms[2::2]])
    woven = torch.stack([even[:half], odd], dim=1).flatten(0, 1)
    return torch.cat([woven, even[half:]]) if steps % 2 else woven


def riccati(
    first: Tensor, matrix: Tensor, noise: Tensor, information: Tensor, steps: int
) -> Tensor:
    """Predicted covariances P ← A (P⁻¹ + J)⁻¹ A' + Q from `first` `[B, D, D]`, `[n, B, D, D]`.

    n is `steps`, or less on the CPU if they have settled, so that the last stands for the rest.
    Each round doubles the number of steps that (A, Q, J) stand for.
    """
    covs = first[None]
    eye = gaussian.identity(first.shape[-1], first)
    while len(covs) < steps:
        moved = torch.linalg.solve_ex(eye + covs @ information, covs)[0]
        covs = torch.cat([covs, kalman.predict_covariance(moved, matrix, noise)])
        if on_host(covs) and _settled(matrix, covs):
            return covs[: min(steps, len(covs) if covs.requires_grad else len(covs) // 2)]
        through, added = torch.linalg.solve_ex(
            eye + noise @ information, torch.cat([matrix, noise], dim=-1)
        )[0].chunk(2, dim=-1)
        information = gaussian.symmetric(through.mT @ information @ matrix) + information
        matrix, noise = matrix @ through, kalman.predict_covariance(added, matrix, noise)
    return covs[:steps]


def until_settled(covs: Tensor) -> int:
    """How many of the covariances `[T, B, D, D]` it takes for the last to stand for the rest."""
    if covs.requires_grad or not on_host(covs):
        return len(covs)
    scale = covs[-1].diagonal(dim1=-2, dim2=-1).abs().sqrt()
    differs = (
        ((covs - covs[-1]).abs() > 1e-14 * scale[:, None] * scale[..., None]).flatten(1).any(1)
    )
    return int((differs * torch.arange(2, len(covs) + 2, device=covs.device)).max().clamp_min(1))


def _settled(matrix: Tensor, covs: Tensor) -> bool:
    """Whether the later half of `covs`, whose steps `matrix` stands for, changed nothing.

    With gradients that is not enough: those steps must also leave no trace of where they began.
    """
    variances = covs[-1].detach().diagonal(dim1=-2, dim2=-1)
    if not covs.requires_grad:
        change = (covs[-1] - covs[len(covs) // 2 - 1]).square()
        return bool((change <= 1e-28 * variances[:, None] * variances[..., None]).all())
    trace = (
        matrix.detach().square()
        @ (variances + covs[0].detach().diagonal(dim1=-2, dim2=-1))[..., None]
    )
    return bool((trace[..., 0] <= 1e-15 * variances).all())
