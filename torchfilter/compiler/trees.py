"""torch's private interfaces for compiling, pytrees and checkpoints, kept behind one module."""

import re
from collections.abc import Callable, Iterable, Sequence
from contextlib import AbstractContextManager
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.autograd import forward_ad
from torch.utils import _pytree

from torchfilter.ops.rows import has_values

Carry = TypeVar("Carry", bound=Iterable[Tensor])  # A named tuple, with the batch first.
Repeated = Callable[..., tuple[Carry, Sequence[Tensor]]]


def map_tensors(fn: Callable[[Tensor], Tensor], tree: Any) -> Any:
    """Apply `fn` to the tensors in nested tuples, lists and dicts."""
    return _pytree.tree_map_only(Tensor, fn, tree)


def leaves(tree: Any) -> list[Any]:
    """Every call asks for some, so tuples and lists are walked without torch's slow registry."""
    if not isinstance(tree, (tuple, list)):
        return _pytree.tree_leaves(tree)
    found = []
    for x in tree:
        found += leaves(x) if isinstance(x, (tuple, list, dict)) else [x]
    return found


def tensors(tree: Any) -> list[Tensor]:
    return [leaf for leaf in leaves(tree) if isinstance(leaf, Tensor)]


def unbind(tree: Any) -> list[Any]:
    """One tree for each entry of the first axis of the tensors in `tree`."""
    flat, layout = _pytree.tree_flatten(tree)
    count = len(tensors(flat)[0])
    columns = [x.unbind() if isinstance(x, Tensor) else [x] * count for x in flat]
    return [_pytree.tree_unflatten(row, layout) for row in zip(*columns, strict=True)]


def stack(trees: list[Any]) -> Any:
    """The inverse of `unbind`."""
    return _pytree.tree_map(lambda *xs: None if xs[0] is None else torch.stack(xs), *trees)


def repeat(
    step: Repeated[Carry], context: tuple[object, ...], carry: Carry, xs: Iterable[object]
) -> tuple[Carry, Sequence[Tensor]]:
    """`carry, ys = step(*context, carry, x)` for each x: the last carry and the stacked ys."""
    records = []
    for x in xs:
        carry, ys = step(*context, carry, x)
        records.append(ys)
    return carry, [torch.stack(column) for column in zip(*records, strict=True)]


def is_plain(x: Tensor) -> bool:
    """Whether `x` holds numbers, and no function transform or forward-mode pass is watching it."""
    if not has_values(x) or torch._C._functorch.is_functorch_wrapped_tensor(x):
        return False
    return forward_ad.unpack_dual(x).tangent is None


def fresh(x: Tensor) -> Tensor:
    """A copy with plain strides."""
    return x.clone(memory_format=torch.contiguous_format)


def with_gradient(x: Tensor) -> Tensor:
    return x if x.requires_grad or not x.is_floating_point() else x.detach().requires_grad_()


def compiler_errors() -> tuple[type[Exception], ...]:
    from torch._dynamo.exc import TorchDynamoException
    from torch._inductor.exc import InductorError

    return TorchDynamoException, InductorError, ImportError


def reason(error: BaseException) -> str:
    """What went wrong in a compiler, in one line."""
    if "InvalidCxxCompiler" in repr(error):
        return "no C++ compiler was found; install g++ or clang++, or set CXX"
    if type(error).__name__ == "CompilationError":  # Triton's, which opens with the source.
        return f"Triton failed: {str(error.__cause__ or error).strip().splitlines()[-1]}"
    return (str(error).strip() or type(error).__name__).splitlines()[0]


def compiler_settings() -> AbstractContextManager[Any]:
    """A context with the settings that tracing a step needs. It restores the user's on exit."""
    return torch._dynamo.config.patch(
        capture_scalar_outputs=True,
        capture_dynamic_output_shape_ops=True,
        skip_nnmodule_hook_guards=False,  # Or a hook that comes after compiling would be ignored.
        # All filters share one entry point, and each model and shape is one variant of it.
        recompile_limit=4096,
        accumulated_recompile_limit=4096,
    )


def count_guard_failures() -> dict[object, int]:
    return {code: len(found) for code, found in torch._dynamo.utils.guard_failures.items()}


def guard_failure(counted: dict[object, int]) -> str | None:
    """Since those counts, the first thing that made Dynamo read a function again."""
    for code, found in torch._dynamo.utils.guard_failures.items():
        if new := found[counted.get(code, 0) :]:
            reason = str(new[0]).splitlines()[0].partition(": ")[2].partition("  #")[0]
            reason = re.sub(r"\.__dict__\['(\w+)'\]", r".\1", reason)
            reason = re.sub(r"\._(?:modules|buffers|parameters)\['(\w+)'\]", r".\1", reason)
            if sizes := re.search(r"size mismatch .* expected (\d+), actual (\d+)", reason):
                return "a size changed from {} to {}".format(*sizes.groups())
            if re.search(r"(context|arguments)\[[1-9]|\bx[.\[]", reason):
                return "the call differs from earlier ones, as in keep, lengths or the form of dt"
            return "this no longer holds: " + re.sub(r"(context|arguments)\[0\]", "filter", reason)
    return None


def map_over_time(fn: Callable[[Any], Any], xs: Any) -> Any:
    """`vmap` over the first axis of the tensors in `xs`, which may also hold None."""
    axes = _pytree.tree_map(lambda leaf: None if leaf is None else 0, xs)
    return torch.func.vmap(fn, in_dims=(axes,))(xs)
