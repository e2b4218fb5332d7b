"""A Metropolis proposal that is a Fisher-scoring step with noise.

At a point, L L' is the information and the drift is L^-1 times the gradient. A step of 1 draws from
the Gaussian that these imply, and a longer one, up to 2, is over-relaxed.
"""

import math
from typing import Any

from torchgb.kernels.simd import helper
from torchgb.methods.deconvolution.sampler.matrices import (
    add,
    gram,
    inverse,
    normal,
    product,
    scaled,
    transposed,
)


@helper
def propose_change(rng: Any, step: float, factor: Any, drift: Any) -> Any:
    """Return a change of the coefficients (n, 1), and the noise in it."""
    noise = scaled(math.sqrt(step * (2 - step)), normal(rng, len(drift), 1))
    return product(transposed(inverse(factor)), add(scaled(step, drift), 1.0, noise)), noise


@helper
def asymmetry(step: float, change: Any, noise: Any, factor: Any, drift: Any) -> float:
    """Return the proposal's part of the log Metropolis ratio, from L and the drift at its end."""
    back = add(product(transposed(factor), change), step, drift)
    return (gram(noise)[0, 0] - gram(back)[0, 0]) / (2 * (step * (2 - step)))
