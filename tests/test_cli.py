"""The command line."""

import csv
import subprocess
import sys

import numpy as np
import pytest
from problem import read_scalars

from torch_gradpush import __version__
from torch_gradpush.cli import main


def test_gradpush_paper_writes_figures_numbers_and_logs(tmp_path, capsys):
    flags = ["--nodes", "50", "--runs", "4", "--out", str(tmp_path), "--log-dir", str(tmp_path / "log"), "--tracking"]
    assert main(["paper", *flags]) == 0
    printed = capsys.readouterr().out
    for stem in ("figure1", "figure2", "figure1-tracking", "figure2-tracking"):
        assert (tmp_path / f"{stem}.png").read_bytes().startswith(b"\x89PNG")
        with (tmp_path / f"{stem}.csv").open() as file:
            last = list(csv.DictReader(file))[-1]
        assert f"{float(last['mean_ln_error']):.2f} at step 200" in printed and last["step"] == "200"
        gaps = read_scalars(tmp_path / "log" / stem)["consensus/gap"]
        assert gaps[200] < gaps[2] / 10


@pytest.mark.parametrize(
    ("flags", "status", "text"),
    [
        (["--noise", "1"], 0, "PASS"),
        (["--p-scale", "0.001"], 1, "FAIL"),
        (["--tracking", "--tracking-step", "1000"], 1, "diverged"),
        (["--nodes", "10000000000"], 2, "lower --nodes"),
    ],
)
@pytest.mark.one_case_first
def test_the_verdict_and_exit_status(flags, status, text, tmp_path, capsys):
    assert main(["paper", "--topology", "cycle-plus-random", "--runs", "3", "--out", str(tmp_path), *flags]) == status
    assert text in "".join(capsys.readouterr())


def test_gradpush_topology(capsys):
    assert main(["topology", "--nodes", "16"]) == 0
    rows = {line.split()[0]: line.split()[1:] for line in capsys.readouterr().out.splitlines()}
    assert rows["exponential"] == ["1", "1", "4", "1", "4"] and rows["complete"] == ["15", "15", "1", "1", "1"]
    assert int(rows["ring"][-1]) == pytest.approx(np.log(1e-6) / np.log(np.cos(np.pi / 16)), rel=0.15)
    assert main(["topology", "--nodes", "1"]) == 0
    with pytest.raises(SystemExit, match="2"):
        main(["topology", "ring", "--nodes", "0"])


@pytest.mark.parametrize(("argument", "text"), [("--help", "topology"), ("--version", __version__), ("key", "")])
def test_the_commands_that_need_no_torch_do_not_import_it(argument, text):
    command = [sys.executable, "-X", "importtime", "-m", "torch_gradpush", argument]
    result = subprocess.run(command, capture_output=True, text=True, check=True, timeout=60)
    assert (
        result.stdout and text in result.stdout and " torch\n" not in result.stderr and " argparse\n" in result.stderr
    )


def test_folders_may_begin_with_a_tilde_and_may_not_be_urls(tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("HOME", str(tmp_path))
    flags = ["paper", "--topology", "complete", "--runs", "1", "--nodes", "4"]
    main([*flags, "--out=~/out", "--log-dir=~/log"])
    assert (tmp_path / "out" / "complete.csv").exists() and read_scalars(tmp_path / "log" / "complete")
    with pytest.raises(SystemExit, match="2"):
        main([*flags, "--out", "s3://bucket"])
    assert "is a URL" in capsys.readouterr().err
