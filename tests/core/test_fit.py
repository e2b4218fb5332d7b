import json

import numpy as np
import pytest
import safetensors.torch
import torch

import torchgb
from torchgb.core import storage
from torchgb.core.diagnostics import ess_and_r_hat


@pytest.fixture
def fit():
    generator = torch.Generator().manual_seed(0)
    draws = {"scale": torch.rand(2, 500, generator=generator)}
    draws["beta"] = torch.randn(2, 500, 3, generator=generator) + torch.arange(3)
    return torchgb.Fit(draws, eta=0.5, info={"seed": 3}, warnings=["careful"])


def test_summary_names_and_describes_every_scalar(fit):
    table = fit.summary(level=0.5)
    assert list(table.index) == ["scale", "beta[0]", "beta[1]", "beta[2]"]
    assert list(table) == ["mean", "sd", "lower", "upper", "ess", "r_hat"]
    assert table.loc["scale", ["lower", "upper"]].tolist() == pytest.approx([0.25, 0.75], abs=0.06)
    assert table["mean"].tolist() == pytest.approx([0.5, 0, 1, 2], abs=0.15)


def test_save_then_load_gives_the_same_fit(fit, tmp_path):
    fit.save(tmp_path / "new" / "fit.safetensors")
    loaded = torchgb.load(tmp_path / "new" / "fit.safetensors")
    assert loaded.summary().equals(fit.summary())
    assert (loaded.eta, loaded.info, loaded.warnings) == (0.5, {"seed": 3}, ["careful"])


def test_save_replaces_only_on_request(fit, tmp_path):
    path = tmp_path / "fit"
    path.write_text("precious")
    with pytest.raises(torchgb.InputError, match="overwrite=True"):
        fit.save(path)
    assert path.read_text() == "precious"
    fit.save(path, overwrite=True)
    assert torchgb.load(path).eta == 0.5


def test_a_failed_save_leaves_the_earlier_file_whole(fit, tmp_path, monkeypatch):
    def full_disk(descriptor):
        raise OSError("No space left on device")

    path = tmp_path / "fit"
    path.write_text("precious")
    monkeypatch.setattr("os.fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        fit.save(path, overwrite=True)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["precious"]


@pytest.mark.parametrize(
    ("metadata", "message"),
    [
        (None, "did not write it"),
        ({"torchgb": json.dumps({"format_version": 99})}, "Upgrade torchgb"),
        ({"torchgb": json.dumps({"format_version": 1, "kind": "future"})}, "unknown kind"),
        ({"torchgb": json.dumps({"format_version": 1, "kind": "posterior"})}, "damaged"),
        ({"torchgb": "[1"}, "damaged"),
    ],
)
def test_other_files_are_refused(tmp_path, metadata, message):
    safetensors.torch.save_file({"x": torch.ones(1)}, tmp_path / "file", metadata)
    with pytest.raises(torchgb.InputError, match=message):
        torchgb.load(tmp_path / "file")


def test_a_truncated_file_is_refused(fit, tmp_path):
    fit.save(tmp_path / "fit")
    (tmp_path / "fit").write_bytes((tmp_path / "fit").read_bytes()[:-10])
    with pytest.raises(torchgb.InputError, match="cut short"):
        torchgb.load(tmp_path / "fit")


def test_diagnostics_notice_drift_in_a_single_chain_and_give_a_constant_none():
    noise = np.random.default_rng(0).normal(size=1000)
    draws = np.stack([noise, noise + np.linspace(0, 5, 1000), 0 * noise], -1)[None]
    ess, r_hat = ess_and_r_hat(draws)
    assert r_hat[0] < 1.01 < 1.2 < r_hat[1]
    assert np.isnan([ess[2], r_hat[2]]).all()


def test_names_too_many_for_the_header_are_stored_in_a_tensor(tmp_path):
    names = ['"é" ' * 25_000] * 400
    storage.write(tmp_path / "fit", {"x": torch.ones(2)}, {"names": names}, overwrite=False)
    tensors, metadata = storage.read(tmp_path / "fit")
    assert list(tensors) == ["x"] and metadata["names"] == names
