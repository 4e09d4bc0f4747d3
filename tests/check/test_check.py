"""``gradpush check``."""

import contextlib
import io
import time

import pytest
import torch
from ranks import DEVICES, Ranks, as_torchrun_would, run

from torch_gradpush.backends.distributed.transport import transfers
from torch_gradpush.check.speed import suggest
from torch_gradpush.cli import main


def check(rank, *flags):
    as_torchrun_would(rank)
    with contextlib.redirect_stdout(output := io.StringIO()):
        return main(["check", *flags]), output.getvalue()


@pytest.mark.parametrize("device", DEVICES)
def test_it_passes_on_sound_ranks(device):
    statuses, outputs = zip(*run(3, lambda rank: check(rank, f"--device={device}"), device=device))
    assert statuses == (0, 0, 0) and outputs[0].count(" pass\n") == 10 and "Mbit/s" in outputs[0] and not outputs[1]


def test_it_fails_on_a_transport_that_alters_shares():
    def work(rank):
        take = transfers.Arrivals.take

        def take_damaged(arrivals):
            arrivals.inbox.values[0, 0] += rank == 2
            take(arrivals)

        transfers.Arrivals.take = take_damaged
        return check(rank, "--device=cpu")

    statuses, outputs = zip(*run(3, work))
    assert statuses == (1, 1, 1) and outputs[0].count("FAIL") == 9  # the two coded modes take another path


def test_it_ends_when_a_rank_hangs_outside_its_own_timeouts():
    def work(rank):
        torch.distributed.all_reduce = lambda *_: time.sleep(100)
        check(rank, "--device=cpu", "--timeout=3")

    with Ranks(3, work) as ranks:
        for process in ranks.processes:
            process.join(20)
            assert process.exitcode == 1


def test_the_advice_follows_the_time_that_a_transfer_takes(capsys):
    advice = [suggest(1e6, 1.0, 4e6 / steps) for steps in (0.05, 0.9, 1.8, 10, 59)]
    assert "plain DDP" in advice[0] and advice[1:3] == ["delay=1", "delay=1, wire_dtype=torch.bfloat16"]
    assert advice[3:] == ["delay=1, wire_bits=2", "delay=1, wire_bits=2, period=4"]
    assert main(["check"]) == 2 and "torchrun" in capsys.readouterr().err
