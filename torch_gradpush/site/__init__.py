"""Training across machines in different places, each of which runs its own script."""

import atexit
import os
import socket
from collections.abc import Iterator, Sequence
from datetime import timedelta
from typing import Any, NoReturn

import torch
import torch.distributed as dist

from ..backends.gloo.backend import world_size
from ..errors import check_count
from ..job import step_numbers
from ..options import AUTO, DEFAULT_TIMEOUT, Options
from ..pairwise.parameters.local_ranks import LocalRanks
from .endpoints import Endpoint, join_address, split_address
from .frames import as_text
from .keys import tls_contexts
from .member import Place
from .mixer import SiteMixer
from .model import SharedModel
from .session import LOG

_OPEN: dict[SiteMixer, int] = {}
"""The open sites, with their process ids. They gossip even if the script keeps no reference to them."""
_ENDED: list[int] = []
"""The lineages of this process's past runs. Its next run, such as another fold, must not get their weights."""


class Site:
    """One place's part in a job that spans several, over TLS connections that need one open port and no root.

    The constructor waits until this site has the job's weights. After that, the ``step()`` of any optimizer that holds
    some of the model's parameters also mixes those with the neighbours', and waits for nobody. Any site may come or go
    at any time. As a ``with`` block, it finishes at the end, or closes after an exception.

    Args:
        model: the model, built, loaded and on its device. With several ranks, it is under DDP or ``fully_shard``.
        key: the job's secret, from ``gradpush key``. The default is ``GRADPUSH_KEY``.
        listen: ``"HOST:PORT"`` or ``":PORT"``, on a machine that others can reach. The default is ``GRADPUSH_LISTEN``.
        peers: the addresses of sites that listen. The default is ``GRADPUSH_PEERS``, split at spaces and commas.
        name: this site's name in messages and in the status. The default is ``GRADPUSH_NAME``, or the host's name.
        min_sites: the constructor waits until the job has had so many sites at once.
        total_steps: the optimizer steps in this site's loop. It then waits while its share of them is more than
            1% ahead of the slowest site's, so that no site's data is forgotten.
        start: the steps that the model's weights have had, after a resume from your own checkpoint.
        process_group: this site's own ranks, by default the default group if there is one. All of them make
            the same calls, and only the first connects.
        timeout: the seconds that the constructor waits. A site that takes no step for so long is idle, and
            ``finish()`` goes on without it. A neighbour is dropped after as much silence, or after 20 s.
        wire_bits: quantize to 2, 4 or 8 bits an element, or with None send the values as they are.
        wire_dtype: ``torch.bfloat16`` or ``torch.float16`` halves the references, or else what is sent.
        tracking: cancel the drift that non-IID data causes.

    Raises:
        ValueError: if an argument is wrong, or the peers have another key, model, options or protocol version,
            or if joining would lose this site's trained weights.
        PeerError: if no peer, or fewer than ``min_sites`` sites, have come within ``timeout``.
        OSError: if the site cannot listen at ``listen``.
    """

    def __init__(
        self,
        model: torch.nn.Module,
        *,
        key: str | None = None,
        listen: str | None = None,
        peers: Sequence[str] | str | None = None,
        name: str | None = None,
        min_sites: int = 1,
        total_steps: int | None = None,
        start: int = 0,
        process_group: dist.ProcessGroup | None = None,
        timeout: float | timedelta = DEFAULT_TIMEOUT,
        wire_bits: int | None = 2,
        wire_dtype: torch.dtype | None = None,
        tracking: bool = False,
    ) -> None:
        place = _place(key, listen, peers, name)
        min_sites, start = check_count("min_sites", min_sites, 1), check_count("start", start, 0)
        settings = {"wire_bits": wire_bits, "wire_dtype": wire_dtype, "tracking": tracking, "total_steps": total_steps}
        options = Options.for_wrapping("exponential", timeout, AUTO, process_group=process_group, **settings)
        ranks = LocalRanks((process_group or dist.group.WORLD) if world_size(process_group) > 1 else None)
        if not world_size() and int(os.environ.get("WORLD_SIZE", "1")) > 1:
            raise ValueError(
                f"WORLD_SIZE is {os.environ['WORLD_SIZE']} but there is no process group. Call init_process_group, and "
                "wrap the model in DistributedDataParallel or fully_shard, before Site(model)"
            )
        shared = SharedModel(model, ranks)
        for other in [*_OPEN]:
            if other.model.module is shared.module or place.endpoint.clashes_with(other.member.place.endpoint):
                LOG.warning("this process's earlier Site, which has the same model or address, leaves its job")
                _close(other)
        if any({*shared.params} & {*other.model.params} for other in _OPEN):
            raise ValueError("another Site already gossips these parameters: call its finish() or close() first")
        self._mixer = SiteMixer(shared, options, place, ranks)
        _OPEN[self._mixer] = os.getpid()
        try:
            self._mixer.join(start, min_sites)
        except BaseException:
            self.close()
            raise

    def finish(self) -> None:
        """Go on exchanging until the other sites have called this too, give all the same model, and close.

        Parameters and normalization statistics become the sites' mean, and other persistent buffers one site's.

        Raises:
            PeerError: if this site is cut off from the rest of the job, or that has ended. It keeps its own weights.
        """
        if self._mixer not in _OPEN:
            return
        try:
            self._mixer.finish()
            end_run(self)
        finally:
            self.close()

    def close(self) -> None:
        """Leave the job at once. The others go on, and this site's model stays as it is."""
        _close(self._mixer)

    def status(self) -> list[dict[str, Any]]:
        """Return the job's table as this site knows it, without waiting.

        Returns:
            For each site a dict of ``name``, ``ranks``, ``step``, ``steps_per_second``, ``state``, ``waiting_for`` and
            ``links``. Each link has the other end's ``name``, ``mbit_per_second``, ``steps_per_model`` and
            ``distance``.
        """
        return self._mixer.status()

    def job_steps(self, total: int, every: int | None = None, scheduler: Any = None) -> Iterator[int]:
        """Yield the numbers of the job's steps, from where it is up to ``total``. A slow or late site skips some.

        Args:
            total: the last number, which no site skips.
            every: this site skips no multiple of this, once its loop has begun.
            scheduler: an lr scheduler to move to each number. Do not call its ``step()`` yourself.
        """
        return self._mixer.driver.job_steps(*step_numbers.checked_arguments(total, every, scheduler), lambda _: False)

    def __enter__(self) -> "Site":
        return self

    def __exit__(self, kind: object, *exception: object) -> None:
        if kind is None:
            self.finish()
        self.close()

    def __reduce__(self) -> NoReturn:
        raise TypeError("a Site cannot be stored. Save the model and your step, and pass that as start= to resume")


def mixer_of(site: Site) -> SiteMixer:
    """Return the object through which the package's adapters watch a site."""
    return site._mixer


def end_run(site: Site) -> None:
    """Leave the job for good. This process's next site waits for the others' next run."""
    _ENDED.append(site._mixer.member.handshakes.history.lineage)
    site.close()


def _close(mixer: SiteMixer) -> None:
    _OPEN.pop(mixer, None)
    mixer.close()


def _place(key: str | None, listen: str | None, peers: Sequence[str] | str | None, name: str | None) -> Place:
    tls = tls_contexts(key)
    listen = os.environ.get("GRADPUSH_LISTEN", "").strip() if listen is None else listen
    peers = os.environ.get("GRADPUSH_PEERS", "") if peers is None else peers
    peers = peers.replace(",", " ").split() if isinstance(peers, str) else peers
    if not (listen or peers):
        raise ValueError(
            "this site would neither listen nor dial. Set GRADPUSH_LISTEN=:29400 on a machine that the others can "
            "reach, and GRADPUSH_PEERS=HOST:29400 on the others"
        )
    addresses = [join_address(*split_address(peer, "each of the peers")) for peer in peers]
    name = as_text(str(name or os.environ.get("GRADPUSH_NAME") or socket.gethostname()))[:64]
    return Place(name, Endpoint(tls, listen), addresses, (*_ENDED,))


@atexit.register
def _close_all() -> None:
    for mixer in [mixer for mixer, process in _OPEN.items() if process == os.getpid()]:
        mixer.close()
