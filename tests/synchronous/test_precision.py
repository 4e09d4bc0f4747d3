"""Hosts that multiply at a lower precision must still dequantize a message to the same bits."""

import pytest
import torch
from coding import dequantize, quantize
from torch.utils._python_dispatch import TorchDispatchMode

from torch_gradpush.numerics.quantizer import Quantizer


class RoundedProducts(TorchDispatchMode):
    """Rounds the inputs of matrix products to bfloat16, as the precision "medium" allows."""

    count = 0

    def __torch_dispatch__(self, function, types, arguments=(), options=None):
        if function.overloadpacket in (torch.ops.aten.mm, torch.ops.aten.bmm):
            self.count += 1
            arguments = [tensor.bfloat16().float() for tensor in arguments]
        return function(*arguments, **options or {})


@pytest.mark.parametrize("bits", [2, 4, 8])
def test_both_quantizers_decode_exactly_at_a_lowered_precision_and_under_autocast(bits):
    values = torch.randn(1, 5120, generator=torch.Generator().manual_seed(bits))
    quantizer = Quantizer(bits, 5120, values.device)
    signs = quantizer.signs("a test")
    codes, data = quantizer.encode(values, signs), quantize(values[0].clone(), bits, 7)

    def decoded():
        return torch.stack([quantizer.decode(codes, signs, torch.float32)[0], dequantize(data, bits, 7)])

    expected = decoded()
    with RoundedProducts() as mode:
        assert torch.equal(decoded(), expected) and mode.count >= 3
    with torch.autocast("cpu"):
        assert torch.equal(quantizer.decode(codes, signs, torch.float32)[0], expected[0])
