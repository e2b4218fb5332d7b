"""Engines that know nothing of any one model."""

from typing import TYPE_CHECKING

from torchgb.core.lazy import exporter

if TYPE_CHECKING:
    from torchgb.infer.criticism.checks import expected_loss, to_arviz
    from torchgb.infer.criticism.influence import influence
    from torchgb.infer.criticism.pointwise import log_likelihood
    from torchgb.infer.criticism.sensitivity import sensitivity
    from torchgb.infer.fitting import fit
    from torchgb.infer.mcmc.gibbs.kernel import Gibbs
    from torchgb.infer.mcmc.nuts_kernel import NUTS
    from torchgb.infer.networks.variational.ivon import IVON
    from torchgb.infer.prediction import predict
    from torchgb.infer.vi.msng.engine import MSNG
    from torchgb.infer.vi.stepping.svi import SVI

__all__ = [
    "IVON",
    "MSNG",
    "NUTS",
    "SVI",
    "Gibbs",
    "expected_loss",
    "fit",
    "influence",
    "log_likelihood",
    "predict",
    "sensitivity",
    "to_arviz",
]

# The compiled samplers use this package's runner, and should not wait for Pyro to load.
__getattr__ = exporter(
    __name__,
    {
        "IVON": "networks.variational.ivon",
        "MSNG": "vi.msng.engine",
        "NUTS": "mcmc.nuts_kernel",
        "SVI": "vi.stepping.svi",
        "Gibbs": "mcmc.gibbs.kernel",
        "expected_loss": "criticism.checks",
        "fit": "fitting",
        "influence": "criticism.influence",
        "sensitivity": "criticism.sensitivity",
        "log_likelihood": "criticism.pointwise",
        "to_arviz": "criticism.checks",
        "predict": "prediction",
    },
)
