"""The tutorial's three places, typed as the page has them, with a network namespace for each machine."""

import os
import re
import signal
import subprocess
import sys
import time
from contextlib import ExitStack, suppress
from pathlib import Path

import pytest
import torch
from harness import hosts
from problem import assert_same, read_scalars

PAGE = (Path(__file__).parent.parent / "docs" / "tutorial.md").read_text()


@pytest.mark.slow
@pytest.mark.skipif(not hosts.available(), reason="needs root and iproute2")
def test_three_places_gain_and_lose_a_fourth_and_export_one_model(tmp_path):
    (script,) = re.findall(r"```py\n(.*?)```", PAGE, re.S)
    *commands, (_, visit), (_, status) = re.findall(
        r"^(\w+)\$ (.*)", PAGE.replace("HOST:", f"{hosts.address(0)}:"), re.M
    )
    environment = {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}", "OMP_NUM_THREADS": "1"}
    key = subprocess.check_output(["gradpush", "key"], env=environment, text=True).strip()
    environment |= {"GRADPUSH_KEY": key, "GLOO_SOCKET_IFNAME": "lo"}

    def start(machine, command):
        (folder := tmp_path / machine).mkdir(exist_ok=True)
        (folder / "train_site.py").write_text(script)
        # If the tests run as a background job, their children would ignore Ctrl-C.
        shell = ["ip", "netns", "exec", machines[machine], "env", "--default-signal=INT", "sh", "-c", command]
        output = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
        process = subprocess.Popen(shell, cwd=folder, env=environment, start_new_session=True, **output)
        stack.callback(send, process, signal.SIGTERM)
        return process

    def send(process, number):
        with suppress(ProcessLookupError):
            os.killpg(process.pid, number)

    def wait_for_sites(count):
        deadline = time.monotonic() + 90
        while (table := start("laptop", status).communicate()[0]).count("training") != count:
            assert time.monotonic() < deadline, table
        print(table)

    with ExitStack() as stack:
        server, router, lab, laptop = stack.enter_context(hosts.shaped_hosts(4, "10mbit"))
        machines = {
            "server": server,
            "home": stack.enter_context(hosts.behind_nat(router)),
            "lab": lab,
            "laptop": laptop,
        }
        sites = {machine: start(machine, command) for machine, command in commands}
        wait_for_sites(3)
        visitor = start("laptop", visit)
        wait_for_sites(4)
        send(visitor, signal.SIGINT)
        print(visitor.communicate(timeout=20)[0])
        outputs = [process.communicate(timeout=150)[0] for process in sites.values()]
    print(*outputs, sep="\n")
    (accuracy,) = {float(re.search(r"all digits (.*)%", output)[1]) for output in outputs}
    assert accuracy == pytest.approx(float(re.search(r"all digits ([\d.]+)%", PAGE)[1]), abs=3)
    models = [torch.load(tmp_path / machine / "model.pt") for machine in sites]
    assert_same(models[1:], models[:2], 0)
    assert all(len(read_scalars(tmp_path / machine / "runs" / "site")["consensus/gap"]) > 10 for machine in sites)
