"""The asynchronous mode's arithmetic on flat tensors, one chunk at a time."""

import torch

from torch_gradpush.numerics import chunk_quantizer
from torch_gradpush.pairwise.device import Device
from torch_gradpush.pairwise.protocol import arithmetic

CPU = Device(torch.device("cpu"), torch.float32)


def rotation(seed):
    return chunk_quantizer.rotation_of(seed, CPU.device)


def quantize(values, bits, seed):
    return chunk_quantizer.quantize(values.float().view(-1, 128).clone(), bits, rotation(seed))


def dequantize(data, bits, seed):
    return chunk_quantizer.dequantize(data, bits, rotation(seed), torch.empty(len(data), 128)).flatten()


def encoded(layout, chunk, values, encoding, seed=1, reference=None, request=b"", device=CPU):
    """Return the ``Pairing`` and what it has encoded of the chunk's ``values``, which have no gaps."""
    lengths = [segment.length for segment in layout.segments(chunk)]
    pairing = arithmetic.Pairing(chunk, lengths, encoding, seed, reference, request)
    rows = values.new_full((chunk.length // 128, 128), torch.nan)
    torch._foreach_copy_([place for _, place in layout.parts([chunk], rows)], values.split(lengths))
    fields = arithmetic.encode([pairing], rows.to(device.device), layout, device)
    result = arithmetic.Encoded(*(field.cpu().numpy() for field in fields))
    setattr(pairing, "answer" if request else "request", result.payload.tobytes())
    return pairing, result
