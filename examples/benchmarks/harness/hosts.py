"""Hosts on slow links, made on this machine: a network namespace for each, joined by a bridge. Needs Linux and root."""

import ctypes
import os
import shutil
import subprocess
from collections.abc import Collection, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager

from harness import latency

_CLONE_NEWNET = 0x40000000


def available() -> bool:
    return bool(shutil.which("ip") and shutil.which("tc")) and os.geteuid() == 0


@contextmanager
def shaped_hosts(
    count: int, rate: str | Sequence[str], burst: str = "256kb", round_trip: float = 0
) -> Iterator[list[str]]:
    """The namespaces' names. Each can send at ``rate``, and reaches nothing but the others.

    A rate for each host limits its download too. ``round_trip`` is the seconds from any host to another and back.
    """
    switch, *hosts = names = [f"gradpush-{os.getpid()}-{name}" for name in ("switch", *range(count))]
    with ExitStack() as cleanup:
        for name in names:
            _run(f"ip netns add {name}")
            cleanup.callback(_run, f"ip netns delete {name}")
        for bridge in ("br0", "br1"):
            _run(f"ip -n {switch} link add {bridge} up type bridge")
        taps = []
        for index, host in enumerate(hosts):
            if round_trip:
                taps.append((_open_tap(host, "eth0", cleanup), _open_tap(switch, f"port{index}", cleanup)))
            else:
                _run(f"ip -n {switch} link add port{index} type veth peer name eth0 netns {host}")
            _run(f"ip -n {switch} link set port{index} master br0 up")
            _run(f"ip -n {host} address add {address(index)}/24 dev eth0")
            _run(f"ip -n {host} link set eth0 up")
            _run(f"ip -n {host} link set lo up")
            if isinstance(rate, str):
                set_rate(host, rate, burst)
            else:
                set_rate(host, rate[index], burst)
                set_rate(switch, rate[index], burst, f"port{index}")
                # Most hosts use CUBIC, whatever this machine does, and a real link carries one packet at a time.
                _run(f"ip -n {host} route replace 10.77.0.0/24 dev eth0 congctl cubic")
                _run(f"ip -n {host} link set eth0 gso_max_segs 1")
        if taps:
            cleanup.enter_context(latency.cables(taps, round_trip / 2))
        yield hosts


@contextmanager
def behind_nat(router: str) -> Iterator[str]:
    """A host that reaches the others through ``router``, and that accepts no connection from them. Needs nftables."""
    home = f"{router}-home"
    rules = """table ip nat {
        chain out { type nat hook postrouting priority 100; oif eth0 masquerade; }
        chain inbound { type filter hook prerouting priority 0; iif eth0 ct state != established drop; }
    }"""
    _run(f"ip netns add {home}")
    try:
        _run(f"ip -n {router} link add inside up type veth peer name eth0 netns {home}")
        _run(f"ip -n {router} address add 192.168.7.1/24 dev inside")
        _run(f"ip -n {home} address add 192.168.7.2/24 dev eth0")
        _run(f"ip -n {home} link set eth0 up")
        _run(f"ip -n {home} route add default via 192.168.7.1")
        for command, text in (("tee /proc/sys/net/ipv4/ip_forward", "1"), ("nft -f -", rules + "\n")):
            subprocess.run(
                f"ip netns exec {router} {command}".split(), input=text.encode(), check=True, capture_output=True
            )
        yield home
    finally:
        _run(f"ip netns delete {home}")


def _open_tap(namespace: str, name: str, cleanup: ExitStack) -> int:
    with ThreadPoolExecutor(1, initializer=enter, initargs=(namespace,)) as thread:
        descriptor = thread.submit(latency.open_tap, name).result()
    cleanup.callback(os.close, descriptor)
    return descriptor


def set_rate(host: str, rate: str, burst: str = "16kb", device: str = "eth0") -> None:
    _run(f"tc -n {host} qdisc replace dev {device} root tbf rate {rate} burst {burst} latency 50ms")


def address(index: int) -> str:
    return f"10.77.0.{index + 1}"


def partition(hosts: list[str], cut_off: Collection[int]) -> None:
    """Packets between the hosts with these indices and the others vanish. An empty ``cut_off`` heals the network."""
    switch = hosts[0].rpartition("-")[0] + "-switch"
    for index in range(len(hosts)):
        _run(f"ip -n {switch} link set port{index} master br{int(index in cut_off)}")


def reset(host: str, peer_address: str) -> None:
    """Reset the host's TCP connections to that address, as a firewall or a NAT does."""
    _run(f"ip netns exec {host} ss --kill --tcp dst {peer_address}")


def close_ports(host: str, but: int) -> None:
    """The host's TCP packets vanish, unless they go to that port."""
    _run(f"ip -n {host} rule add priority 10 ipproto tcp dport {but} table main")
    _run(f"ip -n {host} rule add priority 11 ipproto tcp blackhole")


def enter(host: str) -> None:
    """Move this thread, and those that it starts, onto ``host``."""
    with open(f"/run/netns/{host}") as namespace:
        if ctypes.CDLL(None, use_errno=True).setns(namespace.fileno(), _CLONE_NEWNET):
            raise OSError(ctypes.get_errno(), f"cannot enter {host}")


def bytes_sent(interface: str) -> int:
    with open("/proc/thread-self/net/dev") as table:
        rows = dict(line.strip().split(":") for line in table if ":" in line)
    return int(rows[interface].split()[8])


def _run(command: str) -> None:
    subprocess.run(command.split(), check=True, stdout=subprocess.DEVNULL)
