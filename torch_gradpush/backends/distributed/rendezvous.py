"""Opening private connections among the ranks of a process group."""

import contextlib
import hashlib
import os
import time
import uuid
from collections.abc import Iterator
from datetime import timedelta
from typing import Any

import torch.distributed as dist

from ...errors import PeerError, listing


def connect(group: dist.ProcessGroup, timeout: float, step: int, tolerate_deaths: bool) -> tuple[Any, bool]:
    """A gloo group of our own, so that our tags, timeouts and failures never touch the user's collectives.

    The store may hold keys from another optimizer or from before a restart. So each rank publishes a fresh token and
    then the digest of all the tokens it sees; once the digests are equal, everyone is here and the digest is a new
    name. Unlike a collective, this can say who is missing.

    Also returns whether all ranks tolerate deaths. That changes how collectives run, so it must be settled before the
    one that compares the options.
    """
    rank, size = group.rank(), group.size()
    store = dist.PrefixStore("torch_gradpush", group.get_group_store())
    tokens, digests = ([f"{kind}/{peer}" for peer in range(size)] for kind in ("token", "digest"))
    store.set(digests[rank], "")
    store.set(tokens[rank], f"{uuid.uuid4().hex} {tolerate_deaths}")
    deadline, pause, digest = time.monotonic() + timeout, 0.001, b""
    while True:
        if store.check(tokens):
            everyone = b"".join(store.multi_get(tokens))
            digest = hashlib.sha256(everyone).hexdigest()[:24].encode()
            store.set(digests[rank], digest.decode())
            if all(theirs == digest for theirs in store.multi_get(digests)):
                break
        if time.monotonic() > deadline:
            names = dist.get_process_group_ranks(group)
            missing = [
                names[peer]
                for peer in range(size)
                if not store.check([tokens[peer]]) or (digest and store.get(digests[peer]) != digest)
            ]
            if missing:
                raise PeerError(
                    f"rank {names[rank]} waited {timeout:g} s at step {step} for rank {listing(missing)} to make its "
                    "first call of the optimizer. It has died, is still starting up (raise timeout=), or has no "
                    "batches (wrap the loop in `with optimizer.join():`)",
                    missing[0],
                    step,
                )
        time.sleep(pause)
        pause = min(2 * pause, 0.05)
    with _polite_threads():
        gloo = dist.ProcessGroupGloo(dist.PrefixStore(digest.decode(), store), rank, size, timedelta(seconds=timeout))
    return gloo, b"False" not in everyone


@contextlib.contextmanager
def _polite_threads() -> Iterator[None]:
    """Threads started in the block do not preempt others when they wake (Linux's SCHED_BATCH).

    gloo's socket thread spins while another thread holds a connection's lock. On busy cores it would often preempt
    that very thread, and then spin for a whole time slice.
    """
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(AttributeError, OSError):
            if os.sched_getscheduler(0) == os.SCHED_OTHER:
                os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
                stack.callback(os.sched_setscheduler, 0, os.SCHED_OTHER, os.sched_param(0))
        yield
