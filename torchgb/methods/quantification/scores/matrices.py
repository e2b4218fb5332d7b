"""Draws of a misclassification matrix that agree with draws of the shares from elsewhere.

A draw from the labelled rows' Dirichlets is tilted, `M_ij ∝ G_ij exp(lever_i pull_j)`, until it
explains the unlabelled rows' mean up to a draw of that mean's noise. For a Gaussian, that is exact
conditioning (Matheron's rule).
"""

import numpy as np

from torchgb.core.random import dirichlet_draws

_MOST_STEPS = 12
_TOLERANCE = 0.05  # On a tilt's last step, whose error is about half its square.
_BLOCK = 2**17


def matrices_given(
    shares: np.ndarray,
    concentration: np.ndarray,
    mean: np.ndarray,
    rows: float,
    rng: np.random.Generator,
) -> np.ndarray:
    """Return a matrix (S, C, J) for each draw of the unlabelled rows' `shares` (S, C).

    Args:
        shares: The draws.
        concentration: Of each row's Dirichlet (C, J).
        mean: The unlabelled rows' mean prediction (J,).
        rows: How many hard predictions that mean is worth.
        rng: The source of the draws.
    """
    mass, columns = concentration.sum(1), len(mean)
    centre = concentration / mass[:, None]
    joint = shares.mean(0)[:, None] * centre
    # No change of a matrix alters the predictions' sum, so any number will do in that direction.
    noise = (np.diag(joint.sum(0) + 1e-3 / rows) - joint.T @ centre) / rows
    root, slack = np.linalg.cholesky(noise), noise + 1 / (columns * mass.sum())

    def draw(own: np.ndarray) -> np.ndarray:
        drawn = dirichlet_draws(rng, np.broadcast_to(concentration, (len(own), *centre.shape)))
        error = rng.standard_normal((len(own), columns)) @ root.T
        return _tilted(drawn, own, own / (mass + 1), mean + error - error.mean(1)[:, None], slack)

    blocks = np.array_split(shares, min(len(shares), 1 + len(shares) * centre.size // _BLOCK))
    return np.concatenate(list(map(draw, blocks)))


def _tilted(
    matrices: np.ndarray, p: np.ndarray, lever: np.ndarray, target: np.ndarray, slack: np.ndarray
) -> np.ndarray:
    """Solve `M'p + slack @ pull = target` by Newton's method, in place."""
    pull, left, ones = np.zeros(target.shape), np.arange(len(p)), np.ones((len(slack), 1))
    for _ in range(_MOST_STEPS):
        own, arm = matrices[left], lever[left, :, None]
        weighted = (p[left, :, None] * arm * own).swapaxes(1, 2)
        curvature = slack - weighted @ own
        np.einsum("sjj->sj", curvature)[...] += np.einsum("sji->sj", weighted)
        residual = target[left] - (p[left, None] @ own)[:, 0] - pull[left] @ slack
        move = np.linalg.solve(curvature, residual[..., None]).swapaxes(1, 2)
        size = arm.max(1) * np.abs(move).max(2) + 1e-12
        move *= np.minimum(np.log1p(size) / size / np.log(2), 1)[..., None]
        own *= np.exp(arm * move)
        matrices[left], pull[left] = own / (own @ ones), pull[left] + move[:, 0]
        if not len(left := left[size[:, 0] > _TOLERANCE]):
            break
    return matrices
