"""The one door for data: anything array-like becomes a plain tensor or array here.

An entry is missing if it is masked, None or pandas' NA. It becomes NaN where the caller allows
that, and is an error elsewhere. Other libraries' types are known by what they can do, so none of
them is imported.
"""

import functools
import itertools
from collections.abc import Sequence
from decimal import Decimal
from numbers import Integral, Real
from typing import Protocol, TypeAlias, TypeGuard

import numpy as np
import torch
from torch import Tensor, nn
from torch.masked import MaskedTensor
from torch.nn.utils.rnn import PackedSequence, unpack_sequence


class SupportsArray(Protocol):
    def __array__(self) -> np.ndarray: ...


Values: TypeAlias = float | Sequence[object] | np.ndarray | Tensor | SupportsArray

# These wrap around in arithmetic, and cannot index or are taken for a mask.
_NARROW = (torch.uint8, torch.uint16, torch.uint32, torch.uint64, torch.int8, torch.int16)
_READY = (torch.float32, torch.float64, torch.int64)
_PLAIN = (Tensor, nn.Parameter)


class UnequalLengths(ValueError):
    """Sequences that make no array. A caller that takes trials finds them in `parts`."""

    def __init__(self, message: str, parts: Sequence[Tensor] = ()) -> None:
        super().__init__(message)
        self.parts = list(parts)


def as_tensor(
    name: str,
    value: object,
    dtype: torch.dtype | None = None,
    *,
    missing: bool = False,
    exact: bool = True,
    sparse: bool = False,
) -> Tensor:
    """`value` as a dense tensor of real numbers. It keeps its gradient, and its memory if it can.

    Args:
        name: What errors call it.
        dtype: By default its own, except that short and unsigned integers become int64.
        missing: Whether entries may be missing.
        exact: Whether Python's floats become float64, as opposed to torch's default dtype.
        sparse: Whether a sparse matrix stays sparse, as a COO tensor.
    """
    if not (type(value) in _PLAIN and _is_ready(value)):
        value = _convert(name, value, missing, exact, sparse)
    assert isinstance(value, Tensor)
    if dtype is None:
        return value.long() if value.dtype in _NARROW else value
    return value.to(dtype)


def as_floats(name: str, value: object, sparse: bool = False) -> Tensor:
    """`value` as a floating-point tensor. A tensor that already is one is not copied."""
    tensor = as_tensor(name, value, exact=False, sparse=sparse)
    if tensor.is_floating_point():
        return tensor
    return tensor.to(torch.get_default_dtype())


def as_array(name: str, value: object, *, missing: bool = False) -> np.ndarray:
    """`as_tensor` for NumPy. A plain array comes back as it is, however it lies in memory."""
    if _parts(value) is None and not isinstance(value, Tensor):
        return _from_foreign(name, value, missing)
    tensor = as_tensor(name, value, missing=missing).detach().cpu()
    return (tensor.float() if tensor.dtype == torch.bfloat16 else tensor).numpy(force=True)


def find_missing(value: object) -> np.ndarray:
    """Which entries are missing, in an array that need not hold numbers."""
    cells = np.asanyarray(value)
    absent = np.ma.getmaskarray(cells)
    if cells.dtype != object:
        return absent
    blank = np.array([_is_blank(cell) for cell in np.asarray(cells).flat], bool)
    return np.asarray(absent | blank.reshape(cells.shape))


def is_number(value: object) -> TypeGuard[float]:
    """Whether `value` is one real number. NumPy counts a duration as one, whatever its unit."""
    return isinstance(value, (float, Real)) and not isinstance(value, np.timedelta64)


def _is_ready(x: object) -> bool:
    assert isinstance(x, Tensor)
    return x.dtype in _READY and x.layout == torch.strided and not x.is_nested


def _convert(name: str, value: object, missing: bool, exact: bool, sparse: bool) -> Tensor:
    parts = _parts(value)
    if parts is not None:
        return _stack(name, parts, missing, exact)
    if isinstance(value, Tensor):
        return _from_tensor(name, value, missing, sparse)
    if type(value) is float:
        return torch.tensor(value, dtype=torch.float64 if exact else None)
    if hasattr(value, "__cuda_array_interface__"):
        return _from_tensor(name, torch.as_tensor(value), missing, sparse)
    if sparse and hasattr(value, "tocoo"):
        matrix = value.tocoo()
        index = as_tensor(name, np.stack(matrix.coords))
        entries = as_tensor(name, matrix.data)
        built = torch.sparse_coo_tensor(index, entries, matrix.shape, check_invariants=True)
        return built.coalesce()
    array = _from_foreign(name, value, missing)
    if array.dtype.kind == "u" and array.itemsize == 8 and (array >= 2**63).any():
        array = array.astype(np.float64)
    # torch has no long double, and few operations on halves.
    if array.dtype.kind == "f":
        size = min(max(array.itemsize, 4), 8)
    else:
        size = array.itemsize
    array = np.require(array, f"={array.dtype.kind}{size}", ["ALIGNED"])
    if not array.flags.writeable or any(s < 0 or s % size for s in array.strides):
        array = array.copy()
    return torch.as_tensor(array.view(f"={array.dtype.kind}{size}"))


def _parts(value: object) -> Sequence[object] | None:
    """The items of whatever is a sequence of things that are read one by one, or else None."""
    if isinstance(value, Tensor):
        return value.unbind() if value.is_nested else None
    if isinstance(value, PackedSequence):
        return unpack_sequence(value)
    if isinstance(value, Sequence):
        if isinstance(value, (str, bytes, memoryview)):
            return None
        return value
    if isinstance(getattr(value, "dtype", None), np.dtypes.ObjectDType):
        cells = np.asanyarray(value)
        if cells.ndim and isinstance(next(np.asarray(cells).flat, 0), (np.ndarray, list, Tensor)):
            return list(cells)
    return None


def _stack(name: str, parts: Sequence[object], missing: bool, exact: bool) -> Tensor:
    whole = _from_python(parts, exact)
    if whole is not None:
        return whole
    try:
        rows = [
            as_tensor(f"{name}[{k}]", part, missing=missing, exact=exact)
            for k, part in enumerate(parts)
        ]
    except UnequalLengths as error:  # What is uneven further in is no list of trials.
        raise ValueError(str(error)) from None
    for k, row in enumerate(rows):
        if row.shape != rows[0].shape:
            found = f"{name}[0] has shape {list(rows[0].shape)} and {name}[{k}] {list(row.shape)}"
            raise UnequalLengths(f"{name} has rows of unequal length: {found}", rows)
    return torch.stack(alike(rows))


def alike(tensors: Sequence[Tensor]) -> list[Tensor]:
    """The tensors in the widest of their dtypes, and on an accelerator if any of them is."""
    dtype = functools.reduce(torch.promote_types, {x.dtype for x in tensors})
    device = next((x.device for x in tensors if x.device.type != "cpu"), tensors[0].device)
    return [x.to(device, dtype) for x in tensors]


def _from_python(parts: Sequence[object], exact: bool) -> Tensor | None:
    """Even lists of nothing but Python's numbers, at once. None for anything else."""
    shape = [len(parts)]
    level = parts
    while (kinds := {*map(type, level)}) and kinds <= {list, tuple}:
        rows: Sequence[Sequence[object]] = level  # type: ignore[assignment]
        if len({*map(len, rows)}) > 1:
            return None
        shape = [*shape, len(rows[0])]
        level = list(itertools.chain.from_iterable(rows))
    if not kinds <= {float, int, bool}:
        return None
    floats = exact and (float in kinds or not kinds)
    try:
        return torch.tensor(level, dtype=torch.float64 if floats else None).reshape(shape)
    except (RuntimeError, ValueError, OverflowError):  # An integer beyond int64.
        return None


def _from_tensor(name: str, x: Tensor, missing: bool, sparse: bool) -> Tensor:
    if x.is_complex():
        raise ValueError(f"{name} has dtype {x.dtype}; expected real numbers")
    if isinstance(x, MaskedTensor):
        absent = ~x.get_mask().to_dense()
        x = x.get_data().to_dense()
        if not absent.any():
            return x
        _allow_missing(name, absent.cpu().numpy(), missing)
        return (x if x.is_floating_point() else x.double()).masked_fill(absent, torch.nan)
    if x.layout != torch.strided:
        return x.to_sparse_coo().coalesce() if sparse else x.to_dense()
    return x.dequantize() if x.is_quantized else x


def _from_foreign(name: str, value: object, missing: bool) -> np.ndarray:
    """Whatever NumPy can read, as booleans, integers or floats with NaN for what is missing."""
    try:
        if hasattr(value, "toarray"):
            given = value.toarray()
        else:
            given = np.asanyarray(value)
    except (TypeError, ValueError, RuntimeError) as error:
        found = type(value).__name__
        raise ValueError(f"{name} is a {found}; expected numbers ({error})") from None
    array = np.asarray(given)
    absent = np.ma.getmask(given)
    if isinstance(value, (str, bytes)):
        raise ValueError(f"{name} is a {type(value).__name__}; expected numbers")
    if array.dtype == object:
        absent = find_missing(given)
        array = _from_objects(name, array, absent)
    if array.dtype.kind in "mM":
        cure = "divide durations by np.timedelta64(1, 's') for seconds"
        raise ValueError(f"{name} has dtype {array.dtype}; expected real numbers: {cure}")
    if array.dtype.kind not in "biuf":
        if not np.can_cast(array.dtype, np.float32):  # JAX's bfloat16 can be.
            raise ValueError(f"{name} has dtype {array.dtype}; expected real numbers")
        array = array.astype(np.float32)
    if absent is np.ma.nomask or not absent.any():
        return array
    _allow_missing(name, absent, missing)
    floats = array.astype(np.promote_types(array.dtype, np.float32))
    floats[absent] = np.nan
    return floats


def _from_objects(name: str, cells: np.ndarray, absent: np.ndarray) -> np.ndarray:
    """The numbers in an array of Python objects, with 0 for those that are `absent`."""
    examples = {type(cell): cell for cell in cells[~absent]}
    for kind, cell in examples.items():
        if not (is_number(cell) or isinstance(cell, (Decimal, np.bool_))):
            verb = "holds" if cells.ndim else "is"
            raise ValueError(f"{name} {verb} a {kind.__name__}; expected numbers")
    cells = np.where(absent, 0, cells)
    if examples.keys() <= {bool, np.bool_} and not absent.any():
        return cells.astype(bool)
    floats = cells.astype(np.float64)
    whole = all(issubclass(kind, Integral) for kind in examples) and (abs(floats) < 2**63).all()
    return cells.astype(np.int64) if whole else floats


def _is_blank(cell: object) -> bool:
    return cell is None or cell is np.ma.masked or type(cell).__name__ == "NAType"


def _allow_missing(name: str, absent: np.ndarray | np.bool_, missing: bool) -> None:
    if not missing:
        place = np.argwhere(absent)[0].tolist() or ""
        raise ValueError(f"{name}{place} is masked or missing; expected a number")
