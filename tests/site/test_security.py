"""Strangers, and key holders that send nonsense."""

import contextlib
import json
import random
import socket
import ssl
import time

import numpy as np
import pytest
import torch
from coding import CPU, encoded
from hypothesis import given, settings
from hypothesis import strategies as st
from trainees import KEY, Trainee, free_address, steps, steps_until, vector

from torch_gradpush.pairwise.layout import Chunk, Layout
from torch_gradpush.pairwise.protocol.arithmetic import Encoding, mix
from torch_gradpush.pairwise.protocol.messages import Kind, Message, Sender
from torch_gradpush.pairwise.protocol.reference import Reference
from torch_gradpush.pairwise.protocol.validation import checked_message
from torch_gradpush.site import frames
from torch_gradpush.site.frames import Frame, Hello, LinkRow, Row
from torch_gradpush.site.history import History

LAYOUT, CHUNK = Layout([300]), Chunk(0, 384)


def request(bits=2, values=None, **fields):
    payload = encoded(LAYOUT, CHUNK, torch.ones(300) if values is None else values, Encoding(torch.float32, bits))[
        0
    ].request
    message = Message(Kind.REQUEST, 10**6, CHUNK, 0.5, payload=payload, bits=bits or 0)._replace(**fields)
    return message.header() + message.payload


def test_without_the_key_a_client_reads_nothing_and_stalls_nobody():
    address = free_address()
    host, port = address.split(":")
    hub = Trainee(vector(3), listen=address)
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    with contextlib.ExitStack() as stack:
        for highest in (ssl.TLSVersion.TLSv1_3, ssl.TLSVersion.TLSv1_2):
            context.maximum_version, answer = highest, b""
            with contextlib.suppress(OSError), context.wrap_socket(socket.create_connection((host, port), 5)) as client:
                client.sendall(b"GET /status HTTP/1.1\r\nHost: x\r\n\r\n")
                answer = client.recv(100)
            assert answer == b""
        idle = [stack.enter_context(socket.create_connection((host, port), 5)) for _ in range(100)]
        idle[-1].sendall(random.Random(0).randbytes(5000))
        newcomer = Trainee(peers=[address])
        assert newcomer.z.min() == 3 and len(newcomer.site.status()) == 2
        steps_until([hub], lambda: len(hub.site.status()) == 2)
        assert idle[0].recv(1) == b""  # The oldest strangers have been dropped.


EXCHANGE = bytes([Frame.EXCHANGE])
NONSENSE = [
    b"",
    b"\xff",
    bytes([Frame.ROWS]) + b"[" * 100_000,
    bytes([Frame.ROWS]) + b'[[1,1,"x","training",[1,0,0,1],1,[],0,0,false,1,false,false,[1,1,NaN,false,0,0]]]',
    bytes([Frame.PIECE, 0, 0, 0, 0, 0]),
    bytes([Frame.PIECE]) + bytes(range(40)),
    bytes([Frame.WANT, 1]),
    bytes(frames.LARGEST_MESSAGE + 1),
    EXCHANGE + request()[:-1],
    EXCHANGE + request(values=torch.full((300,), torch.nan)),
    EXCHANGE + request(weight=7.0),
    EXCHANGE + request(sender=Sender(job_step=-1)),
    EXCHANGE + request(kind=Kind.ANSWER, signals=b"\xff"),
]


@pytest.mark.second_stage
def test_a_malformed_message_closes_only_its_own_connection():
    address = free_address()
    trainees = [Trainee(vector(3), listen=address), Trainee(peers=[address]), Trainee(peers=[address])]
    good, bad = (item.site._mixer.member.network for item in trainees[1:])
    (kept,) = good.sessions.values()
    for message in NONSENSE:
        steps_until(trainees, lambda: any(item.is_peer_ready and not item.is_closed for item in bad.sessions.values()))
        (session,) = bad.sessions.values()
        session.send(message)
        steps_until(trainees, lambda session=session: session.is_closed, seconds=3)
    steps(trainees, 10)
    assert not kept.is_closed and all((item.z - 3).abs().max() < 1e-6 for item in trainees)


@settings(max_examples=400)
@given(
    st.sampled_from([2, 8, None]), st.lists(st.tuples(st.integers(0, 130), st.integers(0, 255)), max_size=4), st.data()
)
def test_a_damaged_exchange_is_refused_or_gives_a_finite_correction(bits, changes, data):
    message, encoding = bytearray(request(bits)), Encoding(torch.float32, bits)
    for position, byte in changes:
        message[position] = byte
    if data.draw(st.integers(0, 9)) == 9:
        del message[data.draw(st.integers(0, len(message))) :]
    try:
        parsed = checked_message(memoryview(bytes(message)), LAYOUT, encoding)
    except ValueError:
        return
    if parsed.kind == Kind.REQUEST:
        lengths = [segment.length for segment in LAYOUT.segments(parsed.chunk)]
        reference = Reference(LAYOUT, torch.float32) if encoding.keeps_references else None
        own = torch.zeros(sum(lengths))
        pairing, _ = encoded(LAYOUT, parsed.chunk, own, encoding, parsed.serial, reference, parsed.payload)
        pairing.weights = np.full(len(lengths), parsed.weight)
        assert mix([pairing], CPU).isfinite().all()


HISTORY = History(1, 0, 0)
RECORDS = [Hello(2, 1, "a", {"b": "c"}, HISTORY, 1, 0, 0, False, []), Row(1, 1, "a", "b", HISTORY, 1, [LinkRow(2, "")])]
SCALARS = st.none() | st.booleans() | st.integers() | st.floats() | st.text()
JSON = st.recursive(SCALARS, lambda inner: st.lists(inner, max_size=4) | st.dictionaries(st.text(), inner, max_size=2))


@settings(max_examples=200)
@given(st.data(), JSON)
def test_a_greeting_or_row_with_any_field_replaced_is_refused_or_well_typed(data, value):
    record = data.draw(st.sampled_from(RECORDS))
    fields = list(record)
    fields[data.draw(st.integers(0, len(fields) - 1))] = value
    with contextlib.suppress(ValueError):
        decoded = frames.decode(json.dumps(fields).encode(), type(record))
        assert [*map(type, decoded)] == [*map(type, record)] and decoded.name.isprintable()
        frames.encode(Frame.ROWS, decoded)


def test_the_key_is_not_kept_or_logged(caplog):
    caplog.set_level("DEBUG")
    address = free_address()
    trainees = [Trainee(listen=address), Trainee(peers=[address])]
    steps(trainees, 3)
    time.sleep(0.05)
    member = trainees[0].site._mixer.member
    assert KEY not in caplog.text + repr([vars(trainees[0].site), vars(member), vars(member.network)])
