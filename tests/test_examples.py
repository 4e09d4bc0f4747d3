"""The examples, launched as the README says or run on forked ranks."""

import io
import os
import re
import runpy
import signal
import struct
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager, redirect_stdout
from pathlib import Path

import numpy as np
import pytest
import torch.distributed as dist
from problem import read_scalars
from ranks import as_torchrun_would, run
from trainees import KEY, free_address

EXAMPLES = Path(__file__).parent.parent / "examples"


def torchrun(ranks, *flags):
    return ["-m", "torch.distributed.run", "--standalone", f"--nproc-per-node={ranks}", *flags]


@contextmanager
def started(folder, *arguments):
    """Python, with its output in ``folder / "output"``."""
    with (folder / "output").open("w") as output:
        process = subprocess.Popen([sys.executable, *map(str, arguments)], cwd=folder, stdout=output, stderr=output)
        try:
            yield process
            assert process.wait(200) == 0, (folder / "output").read_text()[-3000:]
        finally:
            process.terminate()  # torchrun passes it on to its workers
            process.wait(60)


def run_example(name, *flags):
    """Run an example on this rank's process group, which saves torchrun's start-up. Returns what it printed."""
    sys.path.insert(0, str(EXAMPLES))
    sys.argv = [name, *flags]
    as_torchrun_would(dist.get_rank())
    dist.init_process_group = dist.destroy_process_group = lambda *_, **__: None
    dist.rendezvous = lambda _: iter([(dist.HashStore(), dist.get_rank(), dist.get_world_size())])
    with redirect_stdout(output := io.StringIO()):
        runpy.run_path(str(EXAMPLES / name), run_name="__main__")
    return output.getvalue()


def number_after(label, output):
    return float(re.search(rf"{label} +([-+.e\d]+)", output)[1])


def printed(folder, label):
    return number_after(label, (folder / "output").read_text())


@pytest.mark.skipif(sys.platform != "linux", reason="finds the workers in /proc")
@pytest.mark.slow
def test_the_main_job_reaches_the_optimum_although_a_worker_is_killed(tmp_path):
    script = [EXAMPLES / "logistic_regression.py", "--split=label", "--ddp", "--checkpoint-dir=saved", "--steps=1500"]
    with started(tmp_path, *torchrun(4, "--max-restarts=1"), *script) as agent:
        while agent.poll() is None and not list(tmp_path.glob("saved/*-step-500/manifest.json")):
            time.sleep(0.05)
        workers = Path(f"/proc/{agent.pid}/task/{agent.pid}/children").read_text().split()
        os.kill(int(workers[1]), signal.SIGKILL)
    assert 0 < printed(tmp_path, "objective gap") < 1e-3
    assert max(path.name for path in (tmp_path / "saved").iterdir()) == "checkpoint-000006-step-1500"
    gaps = read_scalars(tmp_path / "runs" / "logistic_regression")["consensus/gap"]
    assert list(gaps) == [1, *range(50, 1501, 50)] and gaps[1500] < gaps[50] / 2


@pytest.mark.slow
def test_plain_python_runs_the_main_job(tmp_path):
    with started(tmp_path, EXAMPLES / "logistic_regression.py"):
        pass
    assert 0 < printed(tmp_path, "objective gap") < 1e-3


@pytest.mark.slow
def test_the_ddp_script_learns_as_well_with_gossip(tmp_path):
    def work(rank):
        flags = ["--epochs=8", f"--out={tmp_path / 'saved.pt'}"]
        return run_example("ddp_script.py", *flags) + run_example("ddp_script.py", *flags, "--gossip")

    ddp, gossip = map(float, re.findall(r"epoch 8:.*held-out loss ([.\d]+)", run(3, work)[0]))
    assert ddp < 0.15 and gossip < ddp + 0.05


@pytest.mark.slow
def test_the_simulated_example_learns(tmp_path):
    with started(tmp_path, EXAMPLES / "simulated_mlp.py"):
        pass
    assert printed(tmp_path, "test accuracy") > 93


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flags", "gap"),
    [
        ([], 1e-3),
        (["--delay=1", "--wire-dtype=bfloat16"], 1e-3),
        (["--delay=8"], 1e-3),
        (["--delay=1", "--wire-bits=2"], 1e-3),
        (["--period=4", "--wire-dtype=float16"], 1e-3),
        (["--tracking", "--split=label"], 1e-4),
        (["--tracking", "--split=label", "--period=auto"], 1e-3),
    ],
    ids=str,
)
def test_each_mode_converges(flags, gap, tmp_path):
    output = run(4, lambda _: run_example("logistic_regression.py", f"--log-dir={tmp_path}", *flags), timeout=200)[0]
    assert 0 < number_after("objective gap", output) < gap


@pytest.mark.slow
def test_the_resnet_example_learns_from_files_in_fashion_mnist_s_format(tmp_path):
    raw = tmp_path / "data" / "FashionMNIST" / "raw"
    raw.mkdir(parents=True)
    labels = (np.arange(200) % 10).astype(np.uint8)
    images = np.random.default_rng(0).integers(256, size=(10, 28, 28), dtype=np.uint8)[labels]
    for part in ("train", "t10k"):
        (raw / f"{part}-images-idx3-ubyte").write_bytes(struct.pack(">4i", 2051, 200, 28, 28) + images.tobytes())
        (raw / f"{part}-labels-idx1-ubyte").write_bytes(struct.pack(">2i", 2049, 200) + labels.tobytes())
    with started(tmp_path, *torchrun(2), EXAMPLES / "resnet.py", "--steps=100", "--batch-size=16"):
        pass
    assert printed(tmp_path, "test accuracy") > 90


@pytest.mark.slow
def test_the_language_model_learns_a_user_s_file(tmp_path):
    (tmp_path / "text").write_text("Größe zählt, naïve café.\r\n" * 200, "utf-16")
    with started(tmp_path, EXAMPLES / "language_model.py", "--text=text", "--steps=40", "--batch-size=4"):
        pass
    assert printed(tmp_path, "held-out loss") < 0.5
    assert {"loss/training", "consensus/gap"} <= read_scalars(tmp_path / "runs" / "language_model").keys()


def test_text_is_read_alike_in_every_encoding_or_refused(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(EXAMPLES)
    from text import read

    path = tmp_path / "text"
    for encoding, mark, named in [
        ("utf-8", "", None),
        *((f"utf-{kind}", "\ufeff", None) for kind in ("8", "16-le", "16-be", "32-le", "32-be")),
        ("cp1252", "", "cp1252"),
    ]:
        path.write_bytes(f"{mark}un\r\ncafé\r".encode(encoding))
        assert read(path, named) == "un\ncafé\n"
    with pytest.raises(ValueError, match=r"line 2 has the byte 0xe9.*--encoding"):
        read(path)
    path.write_bytes("plain".encode("utf-16-le"))
    with pytest.raises(ValueError, match=r"NUL.*--encoding"):
        read(path)


@pytest.mark.slow
def test_the_elastic_example(tmp_path):
    with started(
        tmp_path, EXAMPLES / "elastic.py", f"--url=file://{tmp_path}/store", "--pause=0", "--checkpoint-dir=saved"
    ):
        pass
    assert printed(tmp_path, "test accuracy") > 90


@pytest.mark.slow
def test_three_sites_with_their_own_classes_end_with_one_model_of_all(tmp_path, monkeypatch):
    address, folders = free_address(), [tmp_path / name for name in "abc"]
    monkeypatch.setenv("GRADPUSH_KEY", KEY)
    with ExitStack() as stack:
        for folder, classes in zip(folders, ("0123", "456", "789")):
            folder.mkdir()
            with monkeypatch.context() as patch:
                patch.setenv("GRADPUSH_LISTEN" if "0" in classes else "GRADPUSH_PEERS", address)
                stack.enter_context(started(folder, EXAMPLES / "sites.py", "--log-dir=runs", "--classes", *classes))
    (accuracy,) = {printed(folder, "common model's accuracy on all digits is") for folder in folders}
    assert accuracy > 90 and len(read_scalars(folders[1] / "runs")["consensus/gap"]) > 10


@pytest.mark.slow
@pytest.mark.parametrize("name", ["GPT-2 small, from its first step", "LoRA on 1.1B parameters, three neighbours"])
def test_the_gpu_benchmark_has_a_dry_run_on_the_cpu(name):
    code = f"from timing import gpu; print(gpu.row({name!r}, 'cpu', 2))"
    output = subprocess.check_output([sys.executable, "-c", code], cwd=EXAMPLES / "benchmarks", text=True, timeout=200)
    *_, link, sent, _, _ = output.splitlines()[-1].split("|")
    assert 0 < float(sent) < 1.05 * float(link)
