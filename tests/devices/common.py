"""What the checks on the second pretend GPU share. The first stays the current device."""

import torch

import torchgb

GPU = torch.device("cuda", 1)


def on_gpu(*tensors):
    return [torch.as_tensor(tensor).to(GPU) for tensor in tensors]


def assert_usable(fit, folder, plot=False):
    """The draws are on the GPU, and the fit prints, saves and opens on either device."""
    assert {value.device for value in fit.draws.values()} == {GPU}
    fit.save(folder / "fit", overwrite=True)
    for device in (GPU, torch.device("cpu")):
        loaded = torchgb.load(folder / "fit", device=device)
        assert str(loaded).splitlines()[0] == str(fit).splitlines()[0]
        assert loaded.summary().shape == fit.summary().shape
        assert {value.device for value in loaded.draws.values()} == {device}
    if plot:
        assert fit.plot().axes and fit.to_arviz().posterior
