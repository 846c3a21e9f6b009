"""Results as they print: names and shapes, a line for each."""

from collections.abc import Mapping

from torch import Tensor


def describe(title: str, fields: Mapping[str, object]) -> str:
    lines = [f"  {name}: {brief(x)}" for name, x in fields.items() if x is not None]
    return "\n".join([f"{title}(", *lines, ")"])


def brief(x: object) -> str:
    """An array's dtype and shape, and those of a named tuple's fields, on one line."""
    if isinstance(x, tuple) and hasattr(x, "_fields"):
        pairs = zip(x._fields, x, strict=True)
        inside = ", ".join(f"{name}: {brief(v)}" for name, v in pairs if v is not None)
        return f"{type(x).__name__}({inside})"
    if not (hasattr(x, "shape") and hasattr(x, "dtype")):
        return repr(x)
    elsewhere = isinstance(x, Tensor) and x.device.type != "cpu"
    if isinstance(x, Tensor) and elsewhere:
        place = f" on {x.device}"
    else:
        place = ""
    return f"{str(x.dtype).removeprefix('torch.')} {list(x.shape)}{place}"
