"""An elastic job lets in only the holders of its key."""

import os

import pytest
import torch.distributed as dist
from churn import Fleet, minimise

from torch_gradpush import Elastic
from torch_gradpush.backends.elastic import backend as elastic
from torch_gradpush.backends.gloo.connections import pair
from torch_gradpush.key import new_key, sign

KEY = "the key of the job under test, of 32 or more"


def holding(key):
    return lambda: os.environ.update(GRADPUSH_KEY=key)


def skipping_its_own_checks():
    elastic.is_signed = pair.is_signed = lambda *_: True


def with_a_genuine_request():
    """As one who takes the place of a newcomer that has been invited. It cannot answer for the connection."""
    os.environ["GRADPUSH_KEY"] = new_key()
    skipping_its_own_checks()
    elastic.sign = lambda _, text: sign(KEY, text)


@pytest.mark.parametrize(
    ("stranger", "message"),
    [
        (holding(""), "has another key"),
        (holding(new_key()), "has another key"),
        (skipping_its_own_checks, "does not hold the job's GRADPUSH_KEY"),
        (with_a_genuine_request, "could not enter the job"),
    ],
    ids=["no key", "another key", "no checks", "a genuine request"],
)
@pytest.mark.one_case_first
def test_a_stranger_gets_nothing_and_a_holder_still_gets_in(stranger, message, tmp_path):
    url = f"file://{tmp_path}/store"
    with Fleet(tmp_path) as fleet:
        first = fleet.start(minimise(url, 5, before=holding(KEY)))
        fleet.until_together([first])
        outsider = fleet.start(minimise(url, 0, before=stranger))
        fleet.until(lambda: outsider.last("error"))
        assert message in outsider.last("error") and not outsider.entries("joined")
        fleet.until_together([first, fleet.start(minimise(url, 5, before=holding(f" {KEY}\n")))])


def test_a_stranger_cannot_be_one_of_the_first_ranks(tmp_path):
    url = f"file://{tmp_path}/store"
    with Fleet(tmp_path) as fleet:
        first = fleet.start(minimise(url, 5, 2, before=holding(KEY), timeout=20))
        fleet.until(lambda: (store := tmp_path / "store").exists() and b"request" in store.read_bytes())
        outsider = fleet.start(minimise(url, 0, 2, before=holding("")))
        fleet.until(lambda: outsider.last("error"))
        assert "has another key" in outsider.last("error")
        fleet.until_together([first, fleet.start(minimise(url, 5, 2, before=holding(KEY)))])


def test_without_a_key_only_a_file_or_a_loopback_address_is_taken(tmp_path, monkeypatch):
    monkeypatch.delenv("GRADPUSH_KEY", raising=False)
    for url in (
        "tcp://localhost:1",
        "tcp://127.0.0.9:1",
        "tcp://[::1]:1/job",
        f"file://{tmp_path}/x",
        dist.HashStore(),
    ):
        Elastic(url)
    for url in ("tcp://HOST0:29400/job", "tcp://0.0.0.0:1", "tcp://192.0.2.1:1"):  # Nothing connects yet.
        with pytest.raises(ValueError, match=r"there is no key.*gradpush key"):
            Elastic(url)
    monkeypatch.setenv("GRADPUSH_KEY", "secret")
    with pytest.raises(ValueError, match="too short"):
        Elastic("tcp://HOST0:29400/job")
