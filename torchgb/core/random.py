"""Random streams that come from one seed and never touch the caller's global state."""

import contextlib
import secrets
import warnings
from collections.abc import Iterator

import numpy as np
import torch

from torchgb.core.checks import whole
from torchgb.core.runtime.threads import exclusive

#: Of SplitMix64: its increment, and each round's shift and factor.
GAMMA, ROUNDS = 0x9E3779B97F4A7C15, ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1))


def resolve_seed(seed: int | None) -> int:
    """Return the seed, or a fresh one that a result can record so that it can be repeated."""
    return secrets.randbits(32) if seed is None else whole("seed", seed, least=0)


def torch_generator(rng: np.random.Generator, device: torch.device) -> torch.Generator:
    """Derive a torch stream on `device` from a NumPy one."""
    return torch.Generator(device).manual_seed(int(rng.integers(2**63)))


def split_mix(start: np.uint64, index: np.ndarray, rounds: int = 3) -> np.ndarray:
    """Return the 64-bit words at these places of the stream SplitMix64, or after fewer rounds."""
    with np.errstate(over="ignore"):
        word = start + np.uint64(GAMMA) * np.asarray(index, np.uint64)
        for shift, factor in ROUNDS[:rounds]:
            word ^= word >> np.uint64(shift)
            word *= np.uint64(factor)
    return word


def log_gamma_draws(rng: np.random.Generator, shape: np.ndarray) -> np.ndarray:
    """Draw log Gamma(shape, 1), also where the draw itself would underflow; -inf at shape 0."""
    with np.errstate(divide="ignore"):
        return np.log(rng.standard_gamma(shape + 1)) - rng.exponential(size=shape.shape) / shape


def dirichlet_draws(rng: np.random.Generator, shape: np.ndarray) -> np.ndarray:
    """Draw a Dirichlet along the last axis. A concentration of 0 gives exactly 0."""
    logs = log_gamma_draws(rng, shape)
    amounts = np.exp(logs - logs.max(-1, keepdims=True))
    return amounts / amounts.sum(-1, keepdims=True)


class GlobalStreams:
    """Torch's global streams as a live object. Restore them only inside `seeded`."""

    def __init__(self, device: torch.device | None) -> None:
        self._gpu = device if device is not None and device.type == "cuda" else None

    def state_dict(self) -> list[torch.Tensor]:
        own = [] if self._gpu is None else [torch.cuda.get_rng_state(self._gpu)]
        return [torch.get_rng_state(), *own]

    def load_state_dict(self, state: list[torch.Tensor]) -> None:
        torch.set_rng_state(state[0])
        if self._gpu is not None:
            torch.cuda.set_rng_state(state[1], self._gpu)


@contextlib.contextmanager
def _ordered_sums() -> Iterator[None]:
    """A GPU adds scattered values in any order, and a chain magnifies that rounding."""
    if torch.are_deterministic_algorithms_enabled():
        yield
        return
    filling = torch._C._get_deterministic_fill_uninitialized_memory()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "(?s).*use_deterministic_algorithms")
        torch._C._set_deterministic_algorithms(True, warn_only=True)
        torch._C._set_deterministic_fill_uninitialized_memory(False)
        try:
            yield
        finally:
            torch._C._set_deterministic_algorithms(False)
            torch._C._set_deterministic_fill_uninitialized_memory(filling)


@contextlib.contextmanager
def seeded(seed: int, device: torch.device | None = None) -> Iterator[None]:
    """Seed torch's global stream inside the block, for code that takes no generator."""
    devices = [device] if device is not None and device.type == "cuda" else []
    ordered = _ordered_sums() if devices else contextlib.nullcontext()
    with exclusive(), torch.random.fork_rng(devices), ordered:
        torch.default_generator.manual_seed(seed % 2**63)
        for gpu in devices:
            with torch.cuda.device(gpu):
                torch.cuda.manual_seed(seed % 2**63)
        yield
