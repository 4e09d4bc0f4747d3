"""Swapping the addresses of a new connection through a store that may be far away."""

import json
import threading
import time
import uuid
from collections.abc import Callable, Collection
from typing import Any

import torch.distributed as dist

from ... import PROTOCOL
from .sockets import Address


class Records:
    """The records that rank ``node_id`` and its ``peers`` publish for each other. Several threads may use it."""

    def __init__(self, store: dist.Store, node_id: int, peers: Collection[int]) -> None:
        self._store, self.node_id = store, node_id
        self._keys = {peer: f"pair/{peer}/{node_id}" for peer in peers}
        self._is_tcp = isinstance(innermost_store(store), dist.TCPStore)
        self._unread: dict[int, bytes] = {}
        self._reading, self._has_keys = threading.Lock(), False

    def write(self, peer: int, record: dict[str, Any]) -> None:
        self._store.set(f"pair/{self.node_id}/{peer}", json.dumps(record))

    def read(self, peer: int) -> dict[str, Any] | None:
        """Return the peer's record, or None, without waiting for it to be written."""
        with self._reading:
            if peer not in self._unread:
                self._unread = self._fetch(peer)
            text = self._unread.pop(peer)
        return json.loads(text) if text else None

    def _fetch(self, peer: int) -> dict[int, bytes]:
        """Read all the peers' records together in two round trips, because a TCPStore serves one call at a time."""
        store: Any = self._store  # torch's stubs lack `append`.
        key = self._keys[peer]
        if not self._is_tcp:
            return {peer: store.get(key) if store.check([key]) else b""}
        if len(self._keys) == 1:
            return {peer: store.compare_set(key, "", "")}  # A single record can be read in one round trip.
        for each in () if self._has_keys else self._keys.values():
            store.append(each, "")  # Appending nothing creates the key, for which ``multi_get`` would otherwise wait.
        self._has_keys = True
        return dict(zip(self._keys, store.multi_get([*self._keys.values()])))


class Handshake(dist.Store):
    """The store through which gloo swaps the two addresses of one connection.

    The real store may hold addresses from another optimizer or from before a restart. So each end publishes a fresh
    token, and believes only a record that quotes it. It polls, because a blocking read would hold up the other pairs.
    """

    def __init__(self, records: Records, peer: int, addresses: list[Address], give_up: Callable[[], bool]) -> None:
        super().__init__()
        self._records, self._peer, self._give_up = records, peer, give_up
        self._record: dict[str, Any] = {"token": uuid.uuid4().hex, "quote": None, "values": {}, "at": addresses}
        self._record["protocol"] = PROTOCOL
        self.their_protocol = PROTOCOL
        self.their_addresses: list[Address] = []
        self._known: dict[str, str] = {}
        self._theirs: dict[str, Any] = {}

    def set(self, key: str, value: Any) -> None:
        self._known[key] = self._record["values"][key] = bytes(value).hex()
        self._records.write(self._peer, self._record)

    def get(self, key: str) -> bytes:
        self.wait([key])
        return bytes.fromhex(self._known[key])

    def wait(self, keys: list[str], timeout: object = None) -> None:
        started = time.monotonic()
        while not self._read(keys):
            if self._give_up():
                raise RuntimeError("the peer did not come")
            # The polls become ever rarer, to spare the store.
            time.sleep(min(1.0, 0.001 + (time.monotonic() - started) / 8))

    def transcript(self) -> str:
        """Return both ends' tokens and gloo addresses, which the two see alike unless somebody stands between them."""
        return json.dumps(self._theirs | {self._record["token"]: self._record["values"]}, sort_keys=True)

    def _read(self, keys: list[str]) -> bool:
        if not self._known.keys() >= {*keys} and (theirs := self._records.read(self._peer)):
            if theirs["token"] != self._record["quote"]:
                self._record["quote"] = theirs["token"]
                self._records.write(self._peer, self._record)
            if theirs["quote"] == self._record["token"]:
                self._known.update(theirs["values"])
                self._theirs = {theirs["token"]: theirs["values"]}
                self.their_addresses = [(host, port) for host, port in theirs["at"]]
                self.their_protocol = theirs.get("protocol", 1)
        return self._known.keys() >= {*keys}


def innermost_store(store: Any) -> dist.Store:
    return innermost_store(store.underlying_store) if isinstance(store, dist.PrefixStore) else store
