import socket
import sys

import pandas as pd
import pytest
from click.testing import CliRunner

import bayes_pjsb as pj
from bayes_pjsb.cli import simulate as command

SMALL = ["--replicates", "30", "--kernel", "logistic", "--link", "loglog", "--n", "50"]


def run(*arguments):
    return CliRunner().invoke(command.simulate, [*SMALL, *map(str, arguments)], catch_exceptions=False)


def test_the_file_is_the_functions_table(tmp_path):
    out, folder = tmp_path / "study.csv", tmp_path / "cells"
    result = run("--q", 0.1, "--q", 0.9, "--seed", 4, "--workers", 2, "--out", out, "--resume", folder)
    table = pj.simulate_study(
        replicates=30, kernels="logistic", links="loglog", n=50, q=[0.1, 0.9], random_seed=4
    )
    pd.testing.assert_frame_equal(pd.read_csv(out), table, rtol=1e-12, atol=1e-15, check_dtype=False)
    assert len(result.stdout.splitlines()) == len(table) + 1
    assert f"{table['bias'][0]:.4f}" in result.stdout.splitlines()[1]
    assert "Simulating" in result.stderr
    assert len(list(folder.glob("cell-*.json"))) == 2


def test_a_wrong_link_shows_the_mean_and_the_quantile():
    lines = run("--q", 0.5, "--method", "map", "--fit-link", "logit").stdout.splitlines()
    assert lines[0].split()[3:5] == ["truth", "mean"]
    assert (lines[1].split()[3], lines[-1].split()[2]) == ("-", "psi[high]")


def test_a_file_that_cannot_be_written_is_refused_before_the_study(tmp_path):
    with pytest.raises(pj.SpecError, match="does not exist"):
        run("--out", tmp_path / "absent" / "study.csv", "--resume", tmp_path / "cells")
    assert not list(tmp_path.iterdir())


def test_a_failure_leaves_an_older_file_alone(tmp_path):
    (out := tmp_path / "study.csv").write_text("older")
    with pytest.raises(pj.SpecError, match="true values at q"):
        run("--q", 0.3, "--out", out)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["older"]


def test_workers_and_a_scheduler_do_not_go_together():
    with pytest.raises(pj.SpecError, match="only one"):
        run("--workers", 2, "--scheduler", "unused")


def test_a_scheduler_that_does_not_answer(monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr("bayes_pjsb.cli.workers._CONNECT_SECONDS", 0.3)
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))
        with pytest.raises(pj.SpecError, match="No Dask scheduler answers"):
            run("--scheduler", f"tcp://127.0.0.1:{ours.getsockname()[1]}")


def test_without_dask_the_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(pj.SpecError, match=r"bayes-pjsb\[dask\]"):
        run("--scheduler", "unused")
