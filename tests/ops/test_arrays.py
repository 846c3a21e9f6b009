"""Whatever holds numbers gives those numbers; whatever does not is refused by name."""

import collections
import math
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from torchfilter.ops import trials
from torchfilter.ops.arrays import as_array, as_tensor

pytestmark = pytest.mark.filterwarnings("ignore:.*(prototype|beta|MaskedTensor):UserWarning")
DTYPES = ["?", "i1", "u1", ">i2", "u2", ">u4", "i4", "u8", ">i8", "f2", ">f4", "f8", ">f8", "g"]


class Wrapped:
    def __init__(self, array):
        self.array = array

    def __array__(self, dtype=None, copy=None):
        return self.array


def frozen(a):
    a = a.copy()
    a.flags.writeable = False
    return a


def field_of_a_record(a):
    records = np.zeros(a.shape, [("pad", "u1"), ("value", a.dtype)])
    records["value"] = a
    return records["value"]


LAYOUTS = [np.array, np.asfortranarray, frozen, field_of_a_record, lambda a: a[::-1].copy()[::-1]]
HOLDERS = [
    lambda a: a,
    Wrapped,
    list,
    collections.deque,
    lambda a: a.tolist(),
    lambda a: a.astype(object),
    lambda a: [list(row) if np.ndim(row) else row for row in a],
]


@settings(max_examples=300)
@given(
    shape=st.lists(st.integers(1, 3), min_size=1, max_size=3),
    dtype=st.sampled_from(DTYPES),
    layout=st.sampled_from(LAYOUTS),
    holder=st.sampled_from(HOLDERS),
    holes=st.booleans(),
    seed=st.integers(0, 99),
)
def test_any_array_gives_its_numbers(shape, dtype, layout, holder, holes, seed):
    rng = np.random.default_rng(seed)
    numbers = rng.integers(0, 2 if dtype == "?" else 100, shape)
    mask = (rng.random(shape) < 0.3) & holes
    array = layout(numbers.astype(dtype))
    value = holder(np.ma.masked_array(array, mask) if holes else array)
    for door in (as_tensor, as_array):
        found = np.array(door("y", value, missing=True).tolist(), float)
        np.testing.assert_array_equal(found, np.where(mask, np.nan, numbers))
        if mask.any():
            with pytest.raises(ValueError, match=r"^cov\[.*masked or missing"):
                door("cov", value)
    np.testing.assert_array_equal(array, numbers)


def test_a_plain_tensor_passes_as_it_is():
    x = torch.nn.Parameter(torch.ones(2))
    assert as_tensor("x", x) is x


def test_numbers_keep_their_precision_and_integers_do_not_wrap():
    assert as_tensor("y", [0.1, None], missing=True)[0].item() == 0.1
    assert as_tensor("y", [[0.1]], exact=False).dtype == torch.float32
    assert as_tensor("y", [Decimal("0.1"), Fraction(1, 4), 2**70]).tolist() == [0.1, 0.25, 2.0**70]
    assert (as_tensor("u", np.uint8([0])) - 1).item() == -1
    assert as_tensor("u", np.uint64([2**63])).item() == 2.0**63
    assert as_tensor("u", np.array([1, 2], object)).dtype == torch.int64


@pytest.mark.parametrize(
    "make",
    [
        scipy.sparse.csr_matrix,
        scipy.sparse.dok_array,
        lambda a: torch.tensor(a).to_sparse(),
        lambda a: torch.tensor(a).to_sparse_csr(),
    ],
)
def test_sparse_matrices(make):
    a = np.array([[0, 2.0], [3, 0], [0, 0]])
    assert as_tensor("y", make(a)).tolist() == as_array("y", make(a)).tolist() == a.tolist()
    kept = as_tensor("y", make(a), sparse=True)
    assert kept.is_sparse
    assert kept.to_dense().tolist() == a.tolist()


def test_a_masked_tensor_marks_what_is_present():
    x = torch.masked.masked_tensor(torch.tensor([1, 999]), torch.tensor([True, False]))
    np.testing.assert_array_equal(as_tensor("y", x, missing=True), [1, math.nan])
    with pytest.raises(ValueError, match=r"dt\[1\] is masked"):
        as_tensor("dt", x)


@pytest.mark.parametrize(
    ("value", "message"),
    [
        ("1.5", "y is a str"),
        ([1.0, "2"], r"y\[1\] is a str"),
        (np.array([1, "2"], object), "y holds a str"),
        ({"a": 1}, "y is a dict"),
        ((k for k in range(2)), "y is a generator"),
        ([1j], "dtype complex"),
        (torch.ones(1) * 1j, "dtype torch.complex64"),
        (np.zeros(2, "m8[ms]"), "timedelta64.*for seconds"),
        (np.zeros(2, "i4,f4"), "expected real numbers"),
        ([[1, 2], [3]], r"y\[0\] has shape \[2\] and y\[1\] \[1\]"),
    ],
)
def test_what_is_no_array_of_numbers_is_named(value, message):
    with pytest.raises(ValueError, match=message):
        as_tensor("y", value, missing=True)


@pytest.mark.parametrize(
    ("value", "message"),
    [
        ([np.ones((3, 2)), np.ones((2, 1))], r"y\[1\] has shape \[2, 1\]; expected \[T, 2\]"),
        ([np.ones(3), 1.0], r"y\[1\] has shape \[\]"),
        ([[[1], [2, 3]], [[1]]], r"y\[0\] has rows of unequal length"),
    ],
)
def test_trials_differ_in_time_alone(value, message):
    with pytest.raises(ValueError, match=message):
        trials.read("y", value)
