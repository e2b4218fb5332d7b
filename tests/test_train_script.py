import runpy
import sys
from pathlib import Path

import pyro
import pytest
import torch

import torchgb

SCRIPT = str(Path(__file__).parents[1] / "scripts" / "train.py")


@pytest.mark.filterwarnings("ignore:.*partly a guess")
@pytest.mark.parametrize(
    ("task", "parts", "calibration"),
    [
        ("quantile", ["body", "guide"], "sandwich"),
        ("digits", ["net"], "validation"),
        ("autoencoder", ["net"], None),
    ],
)
def test_a_resumed_run_equals_an_unbroken_one(task, parts, calibration, tmp_path, monkeypatch):
    def train(folder, *flags):
        arguments = ["--device", "cpu", "--rows", "1024", "--out", str(tmp_path / folder), *flags]
        monkeypatch.setattr(sys, "argv", [SCRIPT, "--task", task, *arguments])
        with pyro.validation_enabled(), torch.random.fork_rng():
            runpy.run_path(SCRIPT, run_name="__main__")
        return torch.load(tmp_path / folder / "checkpoint.pt")

    whole = train("whole", "--epochs", "2")
    half = train("broken", "--epochs", "1")
    with pytest.raises(SystemExit):
        train("broken")
    resumed = train("broken", "--epochs", "2", "--resume")
    for part in parts:
        torch.testing.assert_close(resumed[part], whole[part], rtol=0, atol=0)
        assert not all(map(torch.equal, half[part].values(), whole[part].values()))
    if calibration:
        assert (
            torchgb.load(tmp_path / "broken" / "fit.safetensors").info["calibration"] == calibration
        )
    assert list((tmp_path / "broken" / "tensorboard").iterdir())
