"""Finding the rank that is really at fault.

When one rank stops, the ranks that wait for it stop too, and so on. Each rank that leaves tells the others its reason,
and following those reasons leads to the first cause.
"""

from collections import Counter
from typing import Protocol

from ....errors import PeerError
from .peer import Peer
from .status import ExitReason, Status


class FailurePolicy(Protocol):
    """The interface of what lets a job go on without some of its peers. Without one, the first loss raises."""

    changed_at: float

    def counts(self, node_id: int) -> bool: ...
    def describe(self, peer: Peer) -> Status: ...
    def review(self) -> None: ...
    def drop_silent(self) -> None: ...
    def report_lost(self, peers: list[int]) -> None: ...
    def drop_idle(self) -> None: ...
    def drop_absent(self) -> None: ...


def diagnose(node_id: int, exit_reasons: dict[int, ExitReason], timeout: float) -> PeerError:
    """Return the error for rank ``node_id``, whose own reason is among ``exit_reasons``."""
    mine = exit_reasons[node_id]
    witness = node_id
    if mine.kind == "waiting":
        witness = min(
            (peer for peer, exit_reason in exit_reasons.items() if exit_reason.kind not in ("exit", "waiting")),
            default=node_id,
        )
    chain = [witness]
    while (
        (peer := exit_reasons[chain[-1]].peer) in exit_reasons
        and exit_reasons[peer].kind != "exit"
        and peer not in chain
    ):
        chain.append(peer)

    uneven = "If ranks can have different numbers of batches, wrap the loop in `with optimizer.join():`"
    if peer in chain:
        # These ranks wait for each other. The likeliest culprit is the one in the rarest call, or else the furthest
        # behind.
        calls = Counter(exit_reason.activity for exit_reason in exit_reasons.values())
        peer = min(
            set(chain) - {node_id}, key=lambda other: (calls[exit_reasons[other].activity], exit_reasons[other].step)
        )
        cause = (
            f"it is out of step, waiting in {exit_reasons[peer].activity} after {exit_reasons[peer].step} steps. "
            f"Every rank must make the same calls in the same order. {uneven}"
        )
    elif peer in exit_reasons and exit_reasons[peer].detail:
        cause = f"it stopped after {exit_reasons[peer].step} steps with {exit_reasons[peer].detail}"
    elif peer in exit_reasons:
        cause = f"it finished after {exit_reasons[peer].step} steps. {uneven}"
    elif exit_reasons[chain[-1]].kind == "lost":
        cause = (
            "its connection closed, so it has probably been killed or has crashed. Look at that rank's log. If the "
            'network reset the connection, on_peer_failure="continue" would have made it again'
        )
    elif exit_reasons[chain[-1]].kind == "absent":
        cause = (
            f"the job waited {timeout:g} s for rank {peer} to make its first call of the optimizer. It has died, "
            "cannot be reached (set GLOO_SOCKET_IFNAME), is still starting up (raise timeout=), or has no batches "
            "(wrap the loop in `with optimizer.join():`)"
        )
    else:
        cause = (
            f"it has not answered for {timeout:g} s. It is frozen, unreachable, slower than timeout= allows, or has "
            f"left the loop. {uneven}"
        )
    step = mine.step + (mine.activity == "step()")
    return PeerError(f"rank {node_id} lost rank {peer} in {mine.activity} at step {step}: {cause}", peer, step)
