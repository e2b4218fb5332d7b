"""Warm a sampler up, and run it until its chains agree, reporting as it goes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import numpy as np

from torchgb.core.diagnostics import MAX_R_HAT, MIN_ESS, ess_and_r_hat, meets_standard
from torchgb.core.errors import listing
from torchgb.core.fit import Name
from torchgb.core.runtime.monitor import Monitor
from torchgb.infer.mcmc.base import Block

_BLOCKS = 10
#: The share of a Hamiltonian sampler's trajectories that may diverge. Where more do, it cannot
#: enter some region at its step size, and its draws are biased.
MOST_DIVERGENT = 0.001
MOST_HALVINGS = 4
_MOST_INVALID = 0.05  # The share of another sampler's steps that may meet a NaN density.
_MOST_TRACED = 100


@dataclass(frozen=True)
class Run:
    """The kept draws (chains, draws, values), and what to say about them."""

    values: np.ndarray
    info: dict[str, float | int]
    convergence_warning: str | None
    mixed: bool = True  # Whether R-hat and the ESS passed.


def warm_up(
    tune: Callable[[int, int], dict[str, float]],
    stops: Sequence[int],
    monitor: Monitor,
    **live: Any,
) -> None:
    """Run the warm-up in windows that end at the iterations `stops`.

    `tune` maps a window's number and length to what is logged. `live` is all that it changes.
    """
    monitor.phase("warm-up", stops[-1])
    for window in monitor.checkpoint.loop("warm-up", len(stops), **live):
        length = stops[window] - (stops[window - 1] if window else 0)
        monitor.scalars("warmup", tune(window, length), stops[window])
        monitor.reach(stops[window])


def run_chains(
    sample: Callable[[int, int], Block],
    state: Any,
    *,
    draws: int,
    max_thin: int | None,
    variable: str,
    names: Sequence[Name],
    monitor: Monitor,
    eta: float,
    first_thin: int = 1,
    stride: int | None = None,
    halve: Callable[[int], None] | None = None,
    judge: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]] | None = None,
    doubt: Callable[[np.ndarray], str | None] = lambda _: None,
    advise: Callable[[np.ndarray, np.ndarray, int], str | None] = lambda *_: None,
) -> Run:
    """Draw, and double the run's length until it has converged or `max_thin` is reached.

    A longer run drops the first half of its draws, which may be from before the chains settled. It
    is thinned, so the memory and the shape of the result are known in advance.

    Args:
        sample: Maps (draws, thin) to the chains' next block.
        state: The live objects that `sample` changes, for the checkpoint.
        draws: How many draws to keep per chain.
        max_thin: The longest run, in iterations per kept draw. By default 8, or 32 for chains that
            are close to the standard by then.
        variable: What the leading values are called.
        names: Their names. These are the values that are traced and judged.
        monitor: Where to report.
        eta: The learning rate, for the log.
        first_thin: The shortest run.
        stride: About the most iterations between two chances to save. By default a tenth of all.
        halve: For a Hamiltonian sampler: sets how often its tuned step size is halved. When too
            many trajectories diverge, the draws are discarded and it starts again with one more.
        judge: Maps all values to the ESS and R-hat of the named ones, in place of the plain two.
        doubt: Maps all values to what else is wrong with them, if anything.
        advise: Maps the values, R-hat and the length of a failed run to its cause, if it is known.
    """
    run = SimpleNamespace(thin=first_thin, done=0, accepted=0.0, divergences=0, verdict=None)
    # The finished blocks, the pieces of the next, and the sizes of those that are still to come.
    run.kept, run.pieces, run.sizes = [], [], _block_sizes(draws)
    run.halvings, run.earlier = 0, 1.0  # And the share that diverged before the last halving.
    shown, doubts = None, list[str | None]()
    for _ in monitor.checkpoint.loop("sampling", lambda: run.sizes, run=run, chains=state):
        if shown != run.thin:
            shown, longer = run.thin, run.thin // first_thin
            monitor.phase("sampling" if longer == 1 else f"sampling {longer}x longer", draws)
        left = run.sizes[0] - _length(run.pieces)
        size = min(left, max(1, stride // run.thin)) if stride else left
        if halve:
            halve(run.halvings)
        block = sample(size, run.thin)
        _count(run, block, size)
        if halve and _should_halve(run, len(block.values), draws):
            run.halvings += 1
            run.earlier = run.divergences / run.done / len(block.values)
            run.thin, run.done, run.accepted, run.divergences = first_thin, 0, 0.0, 0
            run.kept, run.pieces, run.sizes, shown = [], [], _block_sizes(draws), None
            continue
        monitor.reach(_length(run.kept + run.pieces))
        if size < left:
            continue
        run.kept.append(np.concatenate(run.pieces, 1))
        run.pieces, run.sizes = [], run.sizes[1:]
        if monitor.logging:
            _log_draws(monitor, variable, names[:_MOST_TRACED], run.kept, run.done, run.thin)
        report = {"acceptance": block.acceptance, "divergences": run.divergences, "eta": eta}
        monitor.scalars("sampler", report, run.done)
        if run.sizes:
            continue
        run.kept = [np.concatenate(run.kept, 1)]
        run.verdict = judge(*run.kept) if judge else ess_and_r_hat(run.kept[0][..., : len(names)])
        # More iterations cannot lift the ESS much above the number of kept draws.
        reachable = len(block.values) * draws >= MIN_ESS
        passed = meets_standard(*run.verdict).all()
        doubts = [doubt(*run.kept) if passed else None]
        if reachable and _may_double(run, max_thin) and (doubts[0] or not passed):
            run.kept, run.thin = [run.kept[0][:, 1 - 2 * (draws // 4) :: 2]], 2 * run.thin
            run.sizes = _block_sizes(draws - _length(run.kept))

    mixed = meets_standard(*run.verdict).all()
    doubted = doubts[0] if doubts else doubt(*run.kept) if mixed else None  # That is, on resuming.
    return _concluded(run, names, halve is not None, doubted, advise)


def _may_double(run: SimpleNamespace, max_thin: int | None) -> bool:
    ess, r_hat = run.verdict
    close = (ess >= MIN_ESS / 4).all() and (r_hat < 1.05).all()
    return 2 * run.thin <= (max_thin or (32 if close else 8))


def _count(run: SimpleNamespace, block: Block, size: int) -> None:
    run.pieces.append(block.values)
    run.done += size * run.thin
    run.accepted += block.acceptance * size * run.thin
    run.divergences += block.divergences


def _concluded(
    run: SimpleNamespace,
    names: Sequence[Name],
    halves: bool,
    doubted: str | None,
    advise: Callable[[np.ndarray, np.ndarray, int], str | None],
) -> Run:
    (values,), (ess, r_hat) = run.kept, run.verdict
    info = {"thin": run.thin, "acceptance": run.accepted / run.done, "divergences": run.divergences}
    divergent = run.divergences / (run.done * len(values))
    info |= {"step_halvings": run.halvings} if halves else {}
    too_many = divergent > (MOST_DIVERGENT if halves else _MOST_INVALID)
    mixed = bool(meets_standard(ess, r_hat).all())
    cause = advise(values, r_hat, values.shape[1] * run.thin) if too_many or not mixed else None
    warning = convergence_warning(names, ess, r_hat, divergent * too_many, cause)
    if doubted:
        warning = f"{warning or ''} {doubted} Raise warmup.".lstrip()
    return Run(values, info, warning, mixed and not doubted)


def _should_halve(run: SimpleNamespace, chains: int, draws: int) -> bool:
    """Whether the run has too many divergences already, and a smaller step may mend that."""
    # At the edge of a support, trajectories end as often whatever their step.
    futile = run.halvings > 1 and run.divergences > max(30, 0.8 * run.earlier * run.done * chains)
    planned = run.done + (draws - _length(run.kept + run.pieces)) * run.thin
    too_many = run.divergences > MOST_DIVERGENT * chains * planned
    return too_many and run.halvings < MOST_HALVINGS and not futile


def _block_sizes(draws: int) -> list[int]:
    return np.diff(np.linspace(0, draws, min(_BLOCKS, draws) + 1).astype(int)).tolist()


def _length(blocks: list[np.ndarray]) -> int:
    return sum(block.shape[1] for block in blocks)


def convergence_warning(
    names: Sequence[Name],
    ess: np.ndarray,
    r_hat: np.ndarray,
    divergent: float = 0.0,
    cause: str | None = None,
) -> str | None:
    """Say why these diagnostics fail, if they do.

    `divergent` is a share that is too large. A `cause` takes the place of the usual advice.
    """
    said, moved = [], ~np.isnan(ess)
    if still := [name for name, own in zip(names, moved, strict=True) if not own]:
        said.append(
            f"The chains have not converged: they never moved in {listing(still)}, or gave NaN "
            "there, and nothing shows that the posterior is certain of those values."
        )
    if (failing := moved & ~meets_standard(ess, r_hat)).any():
        shown = listing(names[at] for at in failing.nonzero()[0])
        said.append(
            f"The chains have not converged for {shown}: "
            f"R-hat reaches {r_hat[moved].max():.3f} (at most {MAX_R_HAT} is needed) and the "
            f"effective sample size falls to {ess[moved].min():.0f} (at least {MIN_ESS})."
        )
        cause = cause or (None if divergent else "Raise draws and warmup.")
    if divergent:
        said.append(
            f"{divergent:.1%} of the sampler's steps diverged or met a NaN density, so it may have "
            "missed part of the posterior."
        )
        cause = cause or (
            "Write a hierarchy in non-centred form, use a less extreme prior, or constrain the "
            "parameters to where the loss is finite."
        )
    return " ".join([*said, cause or ""]).strip() if said else None


def _log_draws(
    monitor: Monitor,
    variable: str,
    names: Sequence[Name],
    kept: list[np.ndarray],
    done: int,
    thin: int,
) -> None:
    """Log the newest block's traces and histograms, and the diagnostics of all blocks so far."""

    def by_name(array: np.ndarray) -> dict:
        return dict(zip(names, np.moveaxis(array, -1, 0), strict=True))

    newest = kept[-1][..., : len(names)]
    size = newest.shape[1]
    for draw in range(size - 1, -1, -max(1, size // 25))[::-1]:
        monitor.scalars(variable, by_name(newest[0, draw]), done + (draw + 1 - size) * thin)
    monitor.histograms(f"{variable}_draws", by_name(newest), done)
    so_far = np.concatenate([block[..., : len(names)] for block in kept], 1)
    if so_far.shape[1] >= 8:
        ess, r_hat = ess_and_r_hat(so_far)
        worst = {"min_ess": np.fmin.reduce(ess), "max_r_hat": np.fmax.reduce(r_hat)}
        # On a plain axis, the first large values would flatten all that matters near 1.
        worst["log10_r_hat_minus_1"] = np.log10(np.maximum(worst["max_r_hat"] - 1, 1e-4))
        monitor.scalars("convergence", worst, done)
