"""torch's private interfaces for scans, pytrees and checkpoints, kept behind one module."""

from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad
from torch.utils import _pytree

from torchfilter.ops.rows import has_values


def map_tensors(fn: Callable[[Tensor], Tensor], tree: Any) -> Any:
    """Apply `fn` to the tensors in nested tuples, lists and dicts."""
    return _pytree.tree_map_only(Tensor, fn, tree)


def tensors(tree: Any) -> list[Tensor]:
    return [leaf for leaf in _pytree.tree_leaves(tree) if isinstance(leaf, Tensor)]


def is_plain(x: Tensor) -> bool:
    """Whether `x` holds numbers, and no function transform or forward-mode pass is watching it."""
    if not has_values(x) or torch._C._functorch.is_functorch_wrapped_tensor(x):
        return False
    return forward_ad.unpack_dual(x).tangent is None


def fresh(x: Tensor) -> Tensor:
    """A copy with plain strides. `scan` refuses tensors that share memory."""
    return x.clone(memory_format=torch.contiguous_format)


def scan(body: Callable[[Any, Any], tuple[Any, Any]], carry: Any, xs: Any) -> tuple[Any, Any]:
    """Fold `body` over the first axis of the tensors in `xs`, and stack its second results.

    Under `torch.compile` the body is traced once, whatever the length.
    """
    from torch._higher_order_ops.scan import scan as torch_scan

    leaves, layout = _pytree.tree_flatten(xs)
    start, carry_layout = _pytree.tree_flatten(carry)

    def step(held: list[Tensor], tensors: list[Tensor]) -> tuple[list[Tensor], list[Tensor]]:
        rest = iter(tensors)
        x = _pytree.tree_unflatten([v if v is None else next(rest) for v in leaves], layout)
        carry, outputs = body(_pytree.tree_unflatten(held, carry_layout), x)
        return [fresh(v) for v in _pytree.tree_leaves(carry)], [fresh(v) for v in outputs]

    end, outputs = torch_scan(step, start, [v for v in leaves if v is not None])
    return _pytree.tree_unflatten(end, carry_layout), tuple(outputs)


def any_length(x: Tensor) -> Tensor:
    """A copy of `x` whose first axis the compiler does not specialise on."""
    x = fresh(x)
    torch._dynamo.mark_dynamic(x, 0)
    return x


def compiler_settings() -> ExitStack:
    """A context with the settings that tracing a scan needs. It restores the user's on exit."""
    from torch.fx.experimental import _config

    settings = ExitStack()
    settings.enter_context(
        torch._dynamo.config.patch(
            capture_scalar_outputs=True,
            capture_dynamic_output_shape_ops=True,
            # All filters share one entry point, and each model and shape is one variant of it.
            recompile_limit=4096,
            accumulated_recompile_limit=4096,
        )
    )
    # Otherwise a sequence of length 1 would be compiled on its own.
    settings.enter_context(_config.patch(backed_size_oblivious=True))  # type: ignore[attr-defined]
    return settings


def map_over_time(fn: Callable[[Any], Any], xs: Any) -> Any:
    """`vmap` over the first axis of the tensors in `xs`, which may also hold None."""
    axes = _pytree.tree_map(lambda leaf: None if leaf is None else 0, xs)
    return torch.func.vmap(fn, in_dims=(axes,))(xs)


def vjp(fn: Callable[[Tensor], Tensor], x: Tensor) -> tuple[Tensor, Callable[..., Any]]:
    """`torch.func.vjp`, which refuses to run under a checkpoint unless its hooks are set aside."""
    if torch.compiler.is_compiling():
        return torch.func.vjp(fn, x)[:2]
    autograd, hooks = torch._C._autograd, []
    while (top := autograd._top_saved_tensors_default_hooks(False)) is not None:
        hooks.append(top)
        autograd._pop_saved_tensors_default_hooks()
    try:
        return torch.func.vjp(fn, x)[:2]
    finally:
        for pair in reversed(hooks):
            autograd._push_saved_tensors_default_hooks(*pair)
