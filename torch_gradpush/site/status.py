"""Asking a listening site for the job's table, for ``gradpush status``."""

import asyncio
from typing import Any

from .endpoints import dial, explain, join_address, split_address
from .frames import Row, decode
from .keys import tls_contexts
from .network import protocol_refusal
from .session import split_frame
from .table import describe


def read_status(address: str) -> list[dict[str, Any]]:
    address, context = join_address(*split_address(address, "the address")), tls_contexts(None).client

    async def ask() -> list[bytes | str]:
        async with dial(address, context, "/status") as socket:
            return [await socket.recv(), await socket.recv()]

    try:
        hello, rows = asyncio.run(asyncio.wait_for(ask(), 15))
    except Exception as error:
        raise explain(error, address) from None
    if refusal := protocol_refusal(*split_frame(hello), address):
        raise refusal
    return describe({row.site_id: row for row in decode(split_frame(rows)[1], list[Row])})
