"""Two `torchrun` ranks on loopback. They are slow to start, so a job runs many checks."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest

import torchgb
from tests import runs
from torchgb.core.runtime import ranks

ROOT = Path(__file__).parents[2]


def torchrun(folder, *checks, job="tests.ranks.job"):
    with socket.create_server(("127.0.0.1", 0)) as server:
        port = server.getsockname()[1]
    words = ["--nproc-per-node", 2, "--master-addr", "127.0.0.1", "--master-port", port]
    words += ["--local-addr", "127.0.0.1", "-m", job, folder, *checks]
    loopback = {"GLOO_SOCKET_IFNAME": socket.if_indextoname(1), "CUDA_VISIBLE_DEVICES": ""}
    return subprocess.run(
        [sys.executable, "-m", "torch.distributed.run", *map(str, words)],
        cwd=ROOT,
        env=os.environ | loopback,
        capture_output=True,
        text=True,
        timeout=600,
    )


def assert_passes(folder, *checks, **options):
    result = torchrun(folder, *checks, **options)
    failures = "\n".join(f"{path.name}: {path.read_text()}" for path in folder.glob("*.failed"))
    assert result.returncode == 0, failures or result.stderr
    assert len(list(folder.glob("*.passed"))) == 2 * len(checks)


def test_a_killed_job_fails_and_resumes_and_two_ranks_give_one_process_s_results(tmp_path):
    result = torchrun(tmp_path, "killed")
    assert result.returncode != 0 and "SIGKILL" in result.stderr
    assert not list(tmp_path.glob("*.passed"))
    for path in tmp_path.glob("*.failed"):
        path.unlink()

    tables = {"all": runs.PREDICTIONS, "labeled": runs.LABELED}
    tables |= {"part0": runs.PREDICTIONS[:0], "part1": runs.PREDICTIONS}
    tables |= {"total0": runs.PREDICTIONS, "total1": runs.PREDICTIONS.copy()}
    tables["total1"].loc["sum"] = runs.PREDICTIONS.sum()
    for name, table in tables.items():
        table.to_csv(tmp_path / f"{name}.csv", index=False)
    checks = ["resumed", "quantify", "monitor", "svi", "binned", "chains", "refusals", "command"]
    assert_passes(tmp_path, *checks)


def test_two_ranks_fit_and_train_a_network(tmp_path):
    assert_passes(tmp_path, "networks", "ivon")


@pytest.mark.parametrize(
    ("message", "kind", "said"),
    [
        ("Connection closed by peer", ConnectionError, "Another rank has stopped"),
        ("NCCL error: Duplicate GPU detected : rank 0 and 1", torchgb.InputError, "local_device"),
        ("No backend type associated with device type cuda", ConnectionError, "No backend type"),
    ],
)
def test_a_fault_in_the_set_up_is_not_called_a_lost_rank(message, kind, said):
    with pytest.raises(kind, match=said) as caught, ranks._exchange():
        raise RuntimeError(message)
    assert ("stopped" in str(caught.value)) == ("peer" in message)


@pytest.mark.slow
def test_two_ranks_with_the_other_engines(tmp_path):
    assert_passes(tmp_path, "own_guide", "minibatches", "relabel", "expression", "other_chains")


@pytest.mark.filterwarnings("ignore::torchgb.FitWarning")
def test_without_torchrun_a_distributed_call_runs_alone():
    runs.assert_same(runs.quantify(seed=0, distributed="shards"), runs.quantify(seed=0))
    with pytest.raises(torchgb.InputError, match="needs them all"):
        runs.pca(distributed="shards")


def test_the_process_group_is_gone_before_the_interpreter_exits(tmp_path):
    assert_passes(tmp_path, "stopped")
