"""Recording the exchanges of real ranks, and replaying them on dense tensors."""

import math

import torch
from coding import dequantize, quantize

from torch_gradpush.pairwise.protocol.gossip import PairwiseGossip


def gradient_of(z, rank):
    return (z + torch.arange(len(z))).sin() + rank


def columns_of(layout, chunk):
    """The chunks are so small that each lies in one tensor."""
    ((position, start, stop),) = layout.segments(chunk)
    return sum(layout.sizes[:position]) + torch.arange(start, stop)


def record_exchanges(log):
    """Log when each exchange is applied, and when it reads its chunk. In a step, the reads come last."""
    start, note = PairwiseGossip._new_exchange, PairwiseGossip._note_traffic

    def recorded_start(self, link, chunk, *others):
        exchange = start(self, link, chunk, *others)
        log.append(("read", link.connection.node_id, exchange.serial, columns_of(self._parameters.layout, chunk)))
        return exchange

    def recorded_apply(self, link, exchange):
        weight = exchange.pairing.weights.item() if exchange.is_agreed else None
        log.append(("apply", link.connection.node_id, exchange.serial, weight))
        note(self, link, exchange)

    PairwiseGossip._new_exchange, PairwiseGossip._note_traffic = recorded_start, recorded_apply


def replay(logs, width, lr, bits, wire_dtype=torch.float64):
    """Return every rank's ``z``, and the weights and ages of the exchanges, by the rule in docs/algorithm.md.

    It rounds where the ranks do, because an error of 1e-7 now and then changes one of the quantizer's codes.
    """
    size = len(logs)
    z, r = torch.zeros(size, width, dtype=torch.float64), torch.zeros(size, size, width, 128, dtype=wire_dtype)
    sent, weights, ages, steps = {}, {}, set(), [0] * size
    while any(logs):
        before = sum(map(len, logs))
        for i, log in enumerate(logs):
            while log:
                kind, j, serial, detail = log[0]
                if kind == "step":
                    z[i] -= lr * gradient_of(z[i], i)
                    steps[i] += 1
                elif kind == "read":
                    d = z[i, detail].repeat(128)[:128] - r[i, j, detail[0]]  # A short block is filled up by repeating.
                    d = dequantize(quantize(d, bits, serial), bits, serial) if bits else d.to(wire_dtype)
                    sent[i, j, serial] = detail, d, steps[i]
                elif detail is not None:
                    if (j, i, serial) not in sent:
                        break
                    (columns, own, read_at), (_, theirs, _) = sent[i, j, serial], sent[j, i, serial]
                    z[i, columns] += (
                        abs(detail) * (theirs - own if bits else theirs.double() - own).double()[: len(columns)]
                    )
                    for d in (
                        ((own, theirs) if math.copysign(1, detail) > 0 else (theirs, own)) if bits else ()
                    ):  # the request first
                        r[i, j, columns[0]] += d / 2
                    weights[i, j, serial] = abs(detail)
                    ages.add(steps[i] - read_at)
                log.pop(0)
        assert sum(map(len, logs)) < before, "an exchange was applied before the peer had read its chunk"
    return z, weights, ages
