"""A checkpoint on disk: a numbered folder with one shard for each rank. It counts once it has a manifest."""

import contextlib
import hashlib
import json
import os
import re
import shutil
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any, cast

import torch
from tqdm.utils import CallbackIOWrapper

from ..errors import CheckpointError
from ..state import safe_load

FORMAT = 1
MANIFEST = "manifest.json"
_FOLDER = re.compile(r"checkpoint-(\d+)-step-\d+")


def folder_name(number: int, step: int) -> str:
    return f"checkpoint-{number:06d}-step-{step}"


def survey(root: Path) -> tuple[int, int]:
    """Return the highest folder number in use, and that of the newest complete checkpoint.

    0 means that there is none.
    """
    return max((number for number, _ in _folders(root)), default=0), max((n for n, _ in _whole(root)), default=0)


def newest(root: Path) -> tuple[int, str, dict[str, Any]] | None:
    """Return the number, folder name and manifest of the newest complete checkpoint. ``root`` may itself be one."""
    whole = [(0, root)] if (root / MANIFEST).exists() else _whole(root)
    if not whole:
        return None
    number, folder = whole[-1]
    try:
        manifest = json.loads((folder / MANIFEST).read_bytes())
        if manifest["format"] > FORMAT:
            raise CheckpointError(
                f"{folder} has format {manifest['format']}, and this release reads up to {FORMAT}: "
                "upgrade torch-gradpush"
            )
        if not manifest["shards"] or any({"file", "bytes", "sha256"} - entry.keys() for entry in manifest["shards"]):
            raise ValueError("its list of shards is incomplete")
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise CheckpointError(f"{folder / MANIFEST} is damaged ({error!r}).{_fallback(folder)}") from error
    return number, "" if folder == root else folder.name, manifest


def write_shard(folder: Path, rank: int, shard: dict[str, Any], progress: Callable[[int], object]) -> dict[str, Any]:
    """Write one rank's shard, and return its entry for the manifest.

    ``progress`` is called with each count of bytes.
    """
    path = folder / f"rank-{rank}.pt"
    _write(path, lambda file: torch.save(shard, cast(IO[bytes], CallbackIOWrapper(progress, file, "write"))))
    if reason := safe_load.refusal(path, shard):
        raise CheckpointError(reason)
    # The shard is read back, because older checkpoints may be removed only once this one is known to open.
    safe_load.load(path, mmap=True)
    return {"file": path.name, "bytes": path.stat().st_size, "sha256": _digest(path)}


def write_manifest(folder: Path, rank: int, step: int, shards: list[dict[str, Any]]) -> None:
    """Write the manifest. Every rank writes the same one, so that each host's disk has a copy."""
    draft = folder / f"{MANIFEST}.{rank}.draft"
    text = json.dumps({"format": FORMAT, "step": step, "shards": shards}, indent=1) + "\n"
    _write(draft, lambda file: file.write(text.encode()))
    draft.replace(folder / MANIFEST)
    _sync(folder)
    _sync(folder.parent)


def has_shard(folder: Path, entry: dict[str, Any]) -> bool:
    return (folder / Path(entry["file"]).name).exists()


def read_shard(folder: Path, entry: dict[str, Any], mmap: bool = False) -> dict[str, Any]:
    path = folder / Path(entry["file"]).name
    if not path.exists():
        raise CheckpointError(
            f"{path} is missing. If hosts do not share this directory, each needs the shards of its own ranks, and all "
            "the shards to load at another world size, so copy them here. A checkpoint that is saved right after "
            f"synchronize(model) loads from any one of its shards.{_fallback(folder)}"
        )
    if (size := path.stat().st_size) != entry["bytes"]:
        raise CheckpointError(f"{path} is truncated or damaged: {size} bytes, not {entry['bytes']}.{_fallback(folder)}")
    if _digest(path) != entry["sha256"]:
        raise CheckpointError(f"{path} is damaged: its checksum is wrong.{_fallback(folder)}")
    return safe_load.load(path, mmap)


def prune(current: Path, keep: int) -> None:
    """Remove the folders older than ``current``, except number ``keep``."""
    for number, folder in _folders(current.parent):
        if folder == current:
            return
        if number != keep:
            remove(folder)


def remove(folder: Path) -> None:
    """Remove a checkpoint, which other ranks may be doing too.

    The manifest goes first, so that an interrupted removal never looks complete.
    """
    with contextlib.suppress(OSError):
        (folder / MANIFEST).unlink(missing_ok=True)
        shutil.rmtree(folder, ignore_errors=True)


def _folders(root: Path) -> list[tuple[int, Path]]:
    paths = root.iterdir() if root.exists() else ()
    return sorted((int(match[1]), path) for path in paths if (match := _FOLDER.fullmatch(path.name)))


def _whole(root: Path) -> list[tuple[int, Path]]:
    return [(number, folder) for number, folder in _folders(root) if (folder / MANIFEST).exists()]


def _fallback(folder: Path) -> str:
    others = [other for _, other in _whole(folder.parent) if other != folder]
    return f" To go back to the other checkpoint, load {others[-1]}" if others else ""


def _write(path: Path, fill: Callable[[IO[bytes]], object]) -> None:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("wb") as file:
            fill(file)
            file.flush()
            os.fsync(file.fileno())
    except (OSError, RuntimeError) as error:
        # torch wraps the OSError in a RuntimeError that does not name the cause.
        cause = error.__context__ if isinstance(error.__context__, OSError) else error
        raise CheckpointError(f"cannot write {path}: {cause}. Free some space or choose another directory") from error
    _sync(path.parent)


def _sync(directory: Path) -> None:
    with contextlib.suppress(OSError):  # Not every file system can flush a directory.
        descriptor = os.open(directory, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _digest(path: Path) -> str:
    digest = hashlib.sha256()
    with path.open("rb") as file:
        while block := file.read(1 << 20):
            digest.update(block)
    return digest.hexdigest()
