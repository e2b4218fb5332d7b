"""Open saved fits."""

import os
from typing import Any

import torch

from torchgb.core import checks, storage
from torchgb.core.errors import InputError
from torchgb.core.fit import Fit
from torchgb.core.runtime import checkpoint
from torchgb.infer.networks.result import NetworkFit
from torchgb.methods.binned.annotation import AnnotationFit
from torchgb.methods.binned.result import BinnedFit
from torchgb.methods.deconvolution.result import DeconvolutionFit
from torchgb.methods.discrete.result import CrowdFit
from torchgb.methods.glm.result import GLMFit, RegressionFit
from torchgb.methods.pca.result import PCAFit
from torchgb.methods.quantification.compositions import CompositionFit
from torchgb.methods.quantification.result import PopulationsFit, QuantificationFit

_KINDS: dict[str, type[Fit]] = {
    kind._kind: kind
    for kind in (
        Fit,
        NetworkFit,
        QuantificationFit,
        PopulationsFit,
        CompositionFit,
        CrowdFit,
        PCAFit,
        GLMFit,
        RegressionFit,
        BinnedFit,
        AnnotationFit,
        DeconvolutionFit,
    )
}


def load(path: str | os.PathLike[str], *, device: torch.device | str = "cpu") -> Any:
    """Open a saved `Fit` or `BinnedClassifier`, on `device`. No code in the file is run."""
    fit = read_fit(path, device)
    if not isinstance(fit, BinnedFit):
        return fit
    from torchgb.methods.binned.estimator import BinnedClassifier

    return BinnedClassifier._restore(fit, checks.device(device))


def read_fit(path: str | os.PathLike[str], device: torch.device | str = "cpu") -> Fit:
    """Open a file as the result that wrote it."""
    tensors, metadata = storage.read(path)
    kind = metadata.get("kind")
    if kind == checkpoint.KIND:
        raise InputError(
            f"{path} is a checkpoint, and no result. Repeat the call that wrote it to get one."
        )
    if kind not in _KINDS:
        raise InputError(f"{path} holds a result of the unknown kind {kind!r}. Upgrade torchgb.")
    try:
        return _KINDS[kind]._restore(tensors, metadata, checks.device(device))
    except KeyError as error:
        raise InputError(f"{path} is damaged: it lacks {error}. Save the fit again.") from error
