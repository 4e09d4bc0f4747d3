"""The DDP communication hook: no all-reduce, and pushes that start during backward."""

# This file must not use ``from __future__ import annotations``, because DDP compares the hook's annotations with real
# types.

import torch
import torch.distributed as dist

from ..optimizer import GradientPush, node_of


class GradientPushState:
    """The state for ``ddp.register_comm_hook(GradientPushState(optimizer), gradient_push_hook)``.

    A bucket is pushed as soon as backward has finished its gradients, provided that its update is known by then. The
    first round is only watched. If anything touches the gradients, the parameters or the stepsize between backward and
    ``step()``, pushes are left to ``step()``. The constructor is not collective.

    Args:
        optimizer: the GradientPush that holds the model's parameters.
        local_group: a group over which gradients are averaged first, such as the ranks of one host. The optimizer's
            ``process_group`` then gossips across such groups.

    Raises:
        ValueError: with a simulated backend, or with ``local_group`` in a job that goes on without lost ranks.
    """

    gossips = True
    """The start-up check recognizes this state among a DDP module's hooks by this attribute."""

    def __init__(self, optimizer: GradientPush, local_group: dist.ProcessGroup | None = None) -> None:
        self._node = node = node_of(optimizer)
        if node.options.simulated:
            raise ValueError("a Simulated backend has no ranks for DDP to join: drop DDP and the hook")
        if local_group is not None and not isinstance(local_group, dist.ProcessGroup):
            raise ValueError(f"local_group must be a process group that this rank belongs to, got {local_group!r}")
        if local_group is not None and node.options.tolerates_deaths:
            raise ValueError(
                'local_group cannot be combined with on_peer_failure="continue": its all-reduce fails when a rank dies'
            )
        self.local_group = local_group
        if local_group is not None:
            node.share_replica(local_group)

    def __reduce__(self) -> tuple[type, tuple[()]]:
        """Pickle as None, because a copy of a DDP module has no hook registered."""
        return type(None), ()

    def on_bucket(self, bucket: dist.GradBucket) -> None:
        """Note that backward has finished the gradients of one of DDP's buckets. The hook calls this."""
        self._node.on_gradients(bucket.parameters(), bucket.is_last())


def gradient_push_hook(state: GradientPushState, bucket: dist.GradBucket) -> torch.futures.Future[torch.Tensor]:
    """Replace DDP's all-reduce. The hook changes when the bytes move, and writes no parameter.

    DDP calls it in backward. It is collective only over the state's ``local_group``. The result is as without the hook,
    but for one step if the loop later begins to alter its gradients. That warns, and ends the early pushes.

    Args:
        state: the state that was registered with the hook.
        bucket: DDP's bucket of finished gradients.

    Returns:
        A future of the gradients, which are this rank's own or their mean over ``local_group``.
    """
    if not isinstance(state, GradientPushState):
        raise TypeError("register the hook as register_comm_hook(GradientPushState(optimizer), gradient_push_hook)")
    if isinstance(bucket, tuple):
        raise RuntimeError(
            'the hook cannot run under torch._dynamo.config.optimize_ddp = "python_reducer": use the default '
            "setting, or drop the DDP wrapper"
        )
    gradients = bucket.buffer()
    if group := state.local_group:
        work = dist.all_reduce(gradients.div_(group.size()), group=group, async_op=True)
        return work.get_future().then(lambda done: done.value()[0])
    state.on_bucket(bucket)
    future: torch.futures.Future[torch.Tensor] = torch.futures.Future()
    future.set_result(gradients)
    return future
