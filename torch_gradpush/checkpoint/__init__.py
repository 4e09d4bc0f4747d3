"""Saving and loading every rank's state, all or nothing. docs/formats.md describes the format."""

import itertools
import os
import pickle
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import torch
from torch.nn.parallel import DistributedDataParallel

from ..backends import Ranks, digest
from ..backends.simulated import SimulatedBackend
from ..errors import CheckpointError, check_path, listing
from ..job.consensus import averaging
from ..job.consensus.progress import ProgressBar
from ..job.node import Node
from ..job.state.state_dict import KEY
from . import files, fitting
from .merge import merge
from .optimizers import Optimizers, OptimizerSet

_T = TypeVar("_T")
_SAVE, _LOAD = "save_checkpoint()", "load_checkpoint()"
_ROTATIONS: WeakKeyDictionary[Node, files.Rotation] = WeakKeyDictionary()


def save_checkpoint(
    directory: str | os.PathLike[str], model: torch.nn.Module, optimizer: Optimizers, extra: Any = None
) -> None:
    """Add a checkpoint of every rank to ``directory``. This is collective.

    Of the checkpoints there that this run has loaded or written, the newest two stay. No other is ever removed.

    After a ``PeerError`` no checkpoint of all the ranks is possible, so each saves itself to ``rescued-rank-<rank>``.

    Args:
        directory: where the checkpoints are kept. It need not be on a shared file system.
        model: the module that holds all of the optimizer's parameters.
        optimizer: the GradientPush. With ``GossipDataParallel``, your own optimizer, or a list of them.
        extra: anything else of this rank's, such as a scheduler's state, as tensors and plain Python values.

    Raises:
        CheckpointError: on all ranks, if any fails. The earlier checkpoints then stay.

    Example:
        >>> import tempfile
        >>> from torch_gradpush import GradientPush
        >>> model = torch.nn.Linear(4, 1)
        >>> optimizer = GradientPush(model.parameters(), lr=0.1)
        >>> with tempfile.TemporaryDirectory() as directory:
        ...     save_checkpoint(directory, model, optimizer, extra={"epoch": 3})
        ...     load_checkpoint(directory, model, optimizer)
        {'epoch': 3}
    """
    optimizers, model = OptimizerSet(optimizer), _plain(model)
    node = optimizers.node
    node.check_not_averaged(_SAVE)
    ranks = node.ranks
    root = _root(directory, ranks)
    if ranks.failed:
        root, ranks = root / f"rescued-rank-{ranks.node_id}", SimulatedBackend(1, ranks.node_id)
        warnings.warn(f"the job has lost a peer, so this rank is saved alone, in {root}", stacklevel=2)
    elif not node.begin_save(_SAVE):
        return
    states = optimizers.states()
    highest = max(_on_all_ranks(ranks, _SAVE, lambda: files.highest_number(root)).values())
    folder = root / files.folder_name(1 + highest, node.steps)

    layouts = _on_all_ranks(ranks, _SAVE, lambda: digest(repr(optimizers.keys(model)).encode()))
    if len({*layouts.values()}) > 1:
        raise CheckpointError(
            f"{_SAVE} changed nothing: the ranks name their parameters differently. Pass the same module"
        )

    def write() -> dict[str, Any]:
        shard = {"model": model.state_dict(), **states, **optimizers.keys(model), "extra": extra}
        with ProgressBar(_SAVE, None, ranks.rank == 0) as bar:
            return files.write_shard(folder, ranks.node_id, shard, bar.update)

    try:
        shards = list(_on_all_ranks(ranks, _SAVE, write).values())
        _on_all_ranks(ranks, _SAVE, lambda: files.write_manifest(folder, ranks.node_id, node.steps, shards))
    except CheckpointError:
        files.discard(folder, ranks.node_id)
        raise
    rotation = _ROTATIONS.setdefault(node, files.Rotation())
    rotation.note(folder, shards)
    rotation.prune(root)


def load_checkpoint(
    directory: str | os.PathLike[str],
    model: torch.nn.Module,
    optimizer: Optimizers | None = None,
    *,
    buffers: str | None = None,
) -> Any:
    """Load the newest checkpoint in ``directory``. With an optimizer, this is collective.

    At the saved world size each rank resumes exactly. At another size all ranks start from the saved ``z_bar``.

    Args:
        directory: where the checkpoints are kept, or one checkpoint's folder. What has been saved into that folder
            since is newer than the checkpoint itself.
        model: the module to load into.
        optimizer: what ``save_checkpoint`` was given. With None, this process alone loads ``z_bar``, for inference.
        buffers: as in ``GradientPush.synchronize``, for when the saved ranks are merged.

    Returns:
        This rank's ``extra``, or the first rank's if the saved ranks are merged.

    Raises:
        FileNotFoundError: if there is no checkpoint. Nothing has then been changed on any rank.
        CheckpointError: if the checkpoint is damaged or does not fit. The same holds.
    """
    averaging.check_choice(buffers)
    model = _plain(model)
    optimizers = None if optimizer is None else OptimizerSet(optimizer)
    node = optimizers.node if optimizers else None
    if node:
        node.check_not_averaged(_LOAD)
        node.check_not_newcomer(_LOAD)
        node.stop(_LOAD)
    ranks = node.ranks if node else SimulatedBackend(1)
    root, shard = _root(directory, ranks), {}
    found = _on_all_ranks(ranks, _LOAD, lambda: files.candidates(root))
    folder, entries = _newest(root, found.values())

    own = entries[list(found).index(ranks.node_id)] if len(entries) == len(found) else None
    is_exact = own is not None and not ranks.anyone(not files.has_shard(folder, own), _LOAD)

    def read() -> None:
        if own and is_exact:
            shard.update(files.read_shard(folder, own))
        else:
            shards, missing = _shards_to_merge(folder, entries)
            merged, problem = merge(shards, [ranks.rank, ranks.size], model, buffers, is_complete=not missing)
            if missing and node:
                problem = ". Also, ".join(filter(None, [_without(missing, folder), problem]))
            shard.update(merged, problem=problem)
        shard["fits"] = fitting.check(model, shard["model"], folder)
        if optimizers:
            optimizers.check(shard, model, folder)

    _on_all_ranks(ranks, _LOAD, read)
    with fitting.undone_on_failure(model, needed=ranks.anyone(not shard["fits"], _LOAD)):
        _on_all_ranks(ranks, _LOAD, lambda: bool(model.load_state_dict(shard["model"])))
    if optimizers:
        optimizers.load(shard, _LOAD)
        _ROTATIONS.setdefault(optimizers.node, files.Rotation()).note(folder, entries)
    if shard.get("problem"):
        warnings.warn(shard["problem"], stacklevel=1)
    return shard["extra"]


def _root(directory: str | os.PathLike[str], ranks: Ranks) -> Path:
    root = check_path(directory, "use one, and copy it to or from there")
    return root if files.is_checkpoint(root) else ranks.directory(root)


def _newest(root: Path, found: Iterable[list[files.Candidate]]) -> tuple[Path, list[dict[str, Any]]]:
    """Return the newest folder that is whole, given what each rank has found, and its entries.

    One manifest, on any host, proves that all the shards were written.
    """
    folders: dict[str, files.Candidate] = {}
    for numbers, path, shards in itertools.chain.from_iterable(found):
        known = folders[path].shards if path in folders else []
        folders[path] = files.Candidate(numbers, path, [a or b for a, b in itertools.zip_longest(known, shards)])
    for _, path, shards in sorted(folders.values(), reverse=True):
        if shards and all(shards):
            return root / path, shards
        warnings.warn(
            f"{root / path} has no manifest and lacks some shards, as after a crash during a save, so it is skipped",
            stacklevel=3,
        )
    groups = listing(sorted(root.glob("group-*")))
    raise FileNotFoundError(f"there is no checkpoint in {root}" + (f", but try {groups}" if groups else ""))


def _shards_to_merge(folder: Path, entries: list[dict[str, Any]]) -> tuple[list[dict[str, Any]], list[str]]:
    """Return the shards, and the names of those that are missing, which is allowed if all held the same model."""
    shards = [files.read_shard(folder, entry, mmap=True) for entry in entries if files.has_shard(folder, entry)]
    missing = [entry for entry in entries if not files.has_shard(folder, entry)]
    if missing and not (shards and shards[0]["optimizer"]["param_groups"][0][KEY].get("synchronized")):
        files.read_shard(folder, missing[0])  # This raises the error that says what to do.
    return shards, [entry["file"] for entry in missing]


def _without(missing: list[str], folder: Path) -> str:
    return (
        f"{folder} lacks {listing(missing)}. The model is whole, as it was saved right after synchronize(). The "
        "optimizer state of those ranks, such as momentum and z_hat, is missing, and the mean of the others' is used"
    )


def _on_all_ranks(ranks: Ranks, activity: str, action: Callable[[], _T]) -> dict[int, _T]:
    """Collective: return every rank's result of ``action``, or raise on all ranks if it failed on any."""
    result, cause = None, None
    try:
        result = action()
    except (OSError, RuntimeError, ValueError, TypeError, AttributeError, pickle.PickleError) as error:
        cause = error
    outcomes = ranks.gather([result, cause and str(cause)], activity)
    for rank, (_, problem) in outcomes.items():
        if problem is not None:
            raise CheckpointError(f"{activity} failed on rank {rank} and changed nothing: {problem}") from cause
    return {rank: result for rank, (result, _) in outcomes.items()}


def _plain(model: torch.nn.Module) -> torch.nn.Module:
    """Return the model inside any wrappers and torch.compile, so that the keys are the same with and without them."""
    if not isinstance(model, torch.nn.Module):
        raise TypeError(f"model must be a torch.nn.Module, got {type(model).__name__}: try nn.ParameterList(tensors)")
    inner: Any = model.module if isinstance(model, DistributedDataParallel) else getattr(model, "_orig_mod", None)
    return model if inner is None else _plain(inner)
