"""A checkpoint on disk: a numbered folder with one shard for each rank. It counts once it has a manifest.

A script that is pointed at one checkpoint's folder saves inside that folder, so the folders can be nested.
"""

import contextlib
import hashlib
import json
import os
import re
import zipfile
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import IO, Any, NamedTuple, cast

import torch
from tqdm.utils import CallbackIOWrapper

from ..errors import CheckpointError
from ..job.state import safe_load
from ..job.state.state_dict import KEY

FORMAT = 1
MANIFEST = "manifest.json"
_FOLDER = re.compile(r"checkpoint-(\d+)-step-\d+")


def folder_name(number: int, step: int) -> str:
    return f"checkpoint-{number:06d}-step-{step}"


class Candidate(NamedTuple):
    """A folder that a load may take, as one host sees it."""

    numbers: list[int]
    """Those of the folders on the way to it. The newest has the highest."""
    path: str
    shards: list[Any]
    """The manifest's entries. A folder without a manifest has None for each shard that is missing or damaged."""


def is_checkpoint(folder: Path) -> bool:
    return bool(_FOLDER.fullmatch(folder.name)) or (folder / MANIFEST).exists()


def highest_number(root: Path) -> int:
    return max((number for number, _ in _folders(root)), default=0)


def candidates(root: Path) -> list[Candidate]:
    """Return the newest checkpoint with a manifest, which may be ``root`` itself, and any later ones without."""
    found: list[Candidate] = []
    for numbers, folder in _newest_first(root, []):
        if (folder / MANIFEST).exists():
            return [*found, Candidate(numbers, str(folder.relative_to(root)), _listed_shards(folder))]
        if paths := sorted(folder.glob("rank-*.pt")) if is_checkpoint(folder) else []:
            found.append(Candidate(numbers, str(folder.relative_to(root)), _intact_shards(paths)))
    return found


def _newest_first(folder: Path, numbers: list[int]) -> Iterator[tuple[list[int], Path]]:
    for number, inner in reversed(_folders(folder)):
        yield from _newest_first(inner, [*numbers, number])
    yield numbers, folder


def _listed_shards(folder: Path) -> list[dict[str, Any]]:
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
    return manifest["shards"]


def _intact_shards(paths: list[Path]) -> list[dict[str, Any] | None]:
    """Rebuild a manifest's entries. A shard is a zip file with checksums, and says which of how many it is."""
    entries: list[dict[str, Any] | None] = []
    for path in paths:
        with contextlib.suppress(zipfile.BadZipFile, RuntimeError), zipfile.ZipFile(path) as archive:
            if archive.testzip() is None:
                optimizer = safe_load.load(path, mmap=True)["optimizer"]
                group = optimizer["param_groups"][0]
                if place := group[KEY]["place"]:  # A state from before the first step has none, and holds no work.
                    nodes = len(optimizer["state"][group["params"][0]][KEY]["push_sum_weight"])
                    entries += [None] * (max(place[0] + 1, place[1] // nodes) - len(entries))
                    entries[place[0]] = _entry(path)
    return entries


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
    return _entry(path)


def _entry(path: Path) -> dict[str, Any]:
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


class Rotation:
    """The checkpoints that one run has loaded or written, which are the only ones that it may remove."""

    def __init__(self) -> None:
        self._shards: dict[Path, list[dict[str, Any]]] = {}

    def note(self, folder: Path, shards: list[dict[str, Any]]) -> None:
        self._shards.pop(folder := folder.resolve(), None)
        self._shards[folder] = shards

    def prune(self, root: Path) -> None:
        """Remove those in ``root`` but for the two that were noted last."""
        for folder in [folder for folder in self._shards if folder.parent == root.resolve()][:-2]:
            shards = self._shards.pop(folder)
            with contextlib.suppress(OSError, CheckpointError):
                if _listed_shards(folder) == shards:  # The folder may since have been replaced by another run's.
                    _remove(folder, [Path(entry["file"]).name for entry in shards])


def discard(folder: Path, rank: int) -> None:
    """Remove what this rank has written of a save that failed."""
    _remove(folder, [f"rank-{rank}.pt", f"{MANIFEST}.{rank}.draft"])


def _remove(folder: Path, names: Iterable[str]) -> None:
    """Remove those files, and the folder if it holds no others. Other ranks may be doing that too.

    The manifest goes first, so that an interrupted removal never looks complete.
    """
    with contextlib.suppress(OSError):
        for name in (MANIFEST, *names):
            (folder / name).unlink(missing_ok=True)
        folder.rmdir()


def _folders(root: Path) -> list[tuple[int, Path]]:
    paths = root.iterdir() if root.is_dir() else ()
    return sorted((int(match[1]), path) for path in paths if (match := _FOLDER.fullmatch(path.name)))


def _fallback(folder: Path) -> str:
    others = [other for _, other in _folders(folder.parent) if other != folder and (other / MANIFEST).exists()]
    if others:
        return f" To go back to the other checkpoint, load {others[-1]}"
    return f" To go back to {folder.parent}, move {folder.name} out of it" if is_checkpoint(folder.parent) else ""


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
