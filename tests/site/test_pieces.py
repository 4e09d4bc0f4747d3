"""The coding of one piece of a model."""

import contextlib

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from torch_gradpush.pairwise.layout import Segment
from torch_gradpush.site.pieces import Piece, grid_for, on_grid, parse_piece

SEGMENTS = [Segment(0, 0, 700)]


def as_bytes(values, exponents, reference):
    return b"".join(Piece(on_grid(values, exponents, reference), [1.0], int(reference is not None), True).to_bytes())


def carried(values, exponents, reference):
    return parse_piece(memoryview(as_bytes(values, exponents, reference)), SEGMENTS).values(700, reference)


@given(st.integers(0, 1000), st.integers(-40, 30), st.integers(-9, 1), st.integers(-9, 9))
def test_values_are_rounded_once_and_then_pass_any_reference_unchanged(seed, size, distance, other_distance):
    noise = torch.randn(3, 700, generator=torch.Generator().manual_seed(seed)) * 10.0**size
    noise[0, :128] = 0
    values, reference = noise[0], noise[0] + noise[1] * 10.0**distance
    exponents = grid_for(values, reference)
    rounded = carried(values, exponents, reference)
    bound = max((values - reference).abs().max() / 126, values.abs().max() * 2.0**-14, 2.0**-119)
    assert (rounded - values).abs().max() <= bound
    for other in (None, values + noise[2] * 10.0 ** min(other_distance, 35 - size)):
        assert torch.equal(carried(rounded, exponents, other), rounded)


@pytest.mark.parametrize("value", [torch.nan, torch.inf, -3e38])
def test_values_that_no_grid_holds_get_none(value):
    assert grid_for(torch.tensor([1, value]), None) is None


@settings(max_examples=300)
@given(st.lists(st.tuples(st.integers(0, 160), st.integers(0, 255)), max_size=4), st.sampled_from([None, 30, 900]))
def test_a_damaged_piece_is_refused_or_finite(changes, length):
    values = torch.arange(700.0)
    data = bytearray(as_bytes(values, grid_for(values, None), None))
    for position, byte in changes:
        data[position] = byte
    with contextlib.suppress(ValueError):
        decoded = parse_piece(memoryview(bytes(data[:length])), SEGMENTS).values(700, None)
        assert decoded.shape == (700,) and decoded.isfinite().all()
