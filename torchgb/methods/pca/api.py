"""`pca`: estimate the components, calibrate their posterior, and draw from it."""

import functools
import os
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchgb.core import checks
from torchgb.core.errors import InputError, listing
from torchgb.core.fit import Name, to_numpy
from torchgb.core.memory import fits_in_memory
from torchgb.core.random import GlobalStreams, seeded
from torchgb.core.runtime.entry import entry_point
from torchgb.core.runtime.identity import Sketch
from torchgb.core.runtime.monitor import Monitor
from torchgb.core.runtime.ranks import join
from torchgb.core.tables.names import plain
from torchgb.distributions.rejection import embed_frames
from torchgb.infer.calibration.design import chosen_weights
from torchgb.methods.pca import resampling
from torchgb.methods.pca.calibration import match_radii, posterior_frames
from torchgb.methods.pca.frames import ALIGNMENTS, aligned, radii, rotating
from torchgb.methods.pca.inputs import Spectrum, decompose, prepare
from torchgb.methods.pca.regression import regress, regress_by_design
from torchgb.methods.pca.result import PCAFit

_ENTRIES = 2**21  # Loadings that are worked on at once.
_AS_WIDE = 0.95  # A bootstrap ball with this share of the prior's radius says nothing.
_MISMATCH = 1.2


@entry_point
def pca(
    x: Any,
    components: int = 2,
    *,
    scale: bool = True,
    response: Any = None,
    weights: Any = None,
    sampling_weights: Any = None,
    clusters: Any = None,
    strata: Any = None,
    lags: int | str | None = None,
    eta: Any = "calibrate",
    align: str = "auto",
    draws: int = 1000,
    replicates: int = 1000,
    ignore: Sequence[Name] = (),
    missing: str = "error",
    constant: str = "error",
    seed: int | None = None,
    device: torch.device | str | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    distributed: bool = False,
    log_dir: str | os.PathLike[str] | None = None,
    writer: Any = None,
    progress: bool | None = None,
) -> PCAFit:
    """Find principal components, and how far each can be trusted.

    Winter, Melikechi and Dunson 2023, "Sequential Gibbs Posteriors with Applications to Principal
    Component Analysis". The draws are exact and independent.

    Args:
        x: A table (n, p). p may exceed n.
        components: How many, J. It must be below the table's rank.
        scale: Whether to give every column unit variance. Columns are always centred.
        response: A column's name, or a value per row, to regress on the components.
        weights: A column's name, or a value per row: sampling weights. Whole numbers could be
            counts, and are refused.
        sampling_weights: The same, and they may be whole numbers.
        clusters: The same, for ids. Rows with one id are resampled together.
        strata: The same, if the clusters or rows were sampled within strata.
        lags: For rows in time order: how far apart they may be correlated, or "auto".
        eta: "calibrate" matches each credible radius to the bootstrap's. Or a number, or J of them.
        align: "auto" gives intervals for the loadings themselves where a component is identified,
            and up to a rotation within each group that is not. "sign" never rotates. "procrustes",
            as in the paper, counts only movement out of the space that all J components span.
        draws: The number of posterior draws.
        replicates: The number of bootstrap data sets.
        ignore: Columns to leave out.
        missing: "error", "drop-rows", "drop-columns", or "impute" to fill gaps from the other
            columns, with wider intervals.
        constant: What to do with constant columns, which cannot be scaled: "error" or "drop".
        seed: Fixes the result. By default a fresh one, recorded in `info["seed"]`.
        device: Where to work and put the draws. By default the CPU, or where a tensor `x` is.
        checkpoint: A file in which the run is saved as it goes, and from which it resumes.
        distributed: Whether the ranks of a `torchrun` job split the replicates.
        log_dir: A folder for TensorBoard.
        writer: A `SummaryWriter` of your own, in place of `log_dir`.
        progress: Whether to show a progress bar. By default, on a terminal or in a notebook.
    """
    components, draws = checks.whole("components", components), checks.whole("draws", draws, 10)
    replicates = checks.whole("replicates", replicates, least=40)
    align, rates = checks.one_of("align", align, ALIGNMENTS), _rates(eta, components)
    monitor = Monitor("pca", log_dir, writer, progress, checkpoint, join(distributed))
    align = monitor.checkpoint.begun_with("align", align)
    home = None if device is None else checks.device(device)  # Joining sets the rank's GPU.
    kind, weights = chosen_weights(weights=weights, sampling_weights=sampling_weights)
    sampling = {"weights": weights, "clusters": clusters, "strata": strata, "lags": lags}
    sampling["kind"] = kind
    data = prepare(
        x,
        response,
        components=components,
        ignore=ignore,
        missing=missing,
        constant=constant,
        scale=scale,
        device=home,
        sampling=sampling,
    )
    if data.design and rates:
        raise InputError("clusters, strata and lags act through calibration. Leave eta out.")
    table = data.table
    facts: dict[str, Any] = {
        "data": Sketch(table.values) if data.widening > 1 else table.values,
        "response": data.response,
        "components": components,
    }
    facts |= {"scale": scale, "eta": eta, "align": align, "draws": draws, "replicates": replicates}
    facts |= data.design.facts | {"weights": None if weights is None else data.weights}
    seed = monitor.begin(seed, table.values.device, lambda: facts)
    (count, width), rank = table.values.shape, min(table.values.shape)
    fits_in_memory(
        48 * count * width, f"{count:,} rows of {width:,} columns", "Use fewer rows or columns."
    )
    fits_in_memory(
        min(components, rank)
        * (table.dtype.itemsize * draws * width + 32 * max(draws, replicates) * rank),
        f"{draws} draws of {components} components of {width:,} columns",
        "Lower draws (--draws) or components (--components).",
    )
    spectrum = decompose(table, data.weights, components, scale)
    resampler = resampling.Resampler(spectrum, data.design, components, data.widening)
    kept = {
        "components": spectrum.basis[:, :components],
        "explained_variance": spectrum.values[:components] / spectrum.values.sum(),
        "centre": spectrum.centre,
        "scale": spectrum.scale,
        "rows": ((data.expected - spectrum.centre) / spectrum.scale).to(table.dtype),
    }
    names: list[Name] = [f"PC{j + 1}" for j in range(components)]

    with monitor, seeded(seed, table.values.device):
        ties = resampling.tied(resampler, components)
        vague, groups = torch.zeros_like(ties), rotating(align, ties)
        if rates is None:
            resampled = resampling.bootstrap_frames(resampler, components, replicates, monitor)
            kept["unrotated"] = radii(aligned(resampled, rotating("sign", ties)))
            resampled = aligned(resampled, groups)
            kept |= {"bootstrap": radii(resampled), "sd": _loading_sd(spectrum, resampled)}
            kept |= {
                name: resampler.widening * kept[name] for name in ("unrotated", "bootstrap", "sd")
            }
            match = functools.partial(
                match_radii, spectrum, resampled, resampler.widening, groups, monitor
            )
            streams = GlobalStreams(table.values.device)
            eta = monitor.checkpoint.once("calibration", match, streams=streams)
            prior = radii(posterior_frames(spectrum, 0 * eta, 400, groups))
            vague = kept["bootstrap"] > _AS_WIDE * prior
        else:
            eta = spectrum.values.new_tensor(rates)
        frames = posterior_frames(spectrum, eta, draws, groups)
        kept["radius"] = radii(frames)
        drawn = {"explained_variance": resampling.explained_variance(resampler, frames)}
        if data.response is not None:
            given = spectrum, frames, data.response
            drawn |= regress(*given) if resampler.plain else regress_by_design(*given, data.design)
            if data.widening > 1:
                drawn["coefficient"] = (
                    drawn["coefficient"].mean(0).lerp(drawn["coefficient"], data.widening)
                )
            kept["response"] = data.response
        drawn = {name: value.to(table.dtype) for name, value in drawn.items()}
        drawn["components"] = _embedded(spectrum, frames, table.dtype, monitor)
        if data.response is not None:
            effect = drawn["components"] @ drawn["coefficient"].unsqueeze(2)
            drawn["effect"] = effect[..., 0].div_(spectrum.scale.to(effect))
        shares = to_numpy(drawn["explained_variance"]).T
        monitor.histograms("explained_variance", dict(zip(names, shares, strict=True)), 0)

    kept["identified"] = ~(vague | ties | torch.cat([ties.new_zeros(1), ties[:-1]]))
    axes = {"explained_variance": ["component"], "components": ["column", "component"]}
    axes |= {"coefficient": ["component"], "effect": ["column"]}
    info = {"method": "exact", "independent": True, "seed": seed} | data.design.info
    doubts = resampler.doubts * (rates is None)
    info["calibrated"] = rates is None and not doubts
    fit = PCAFit(
        {name: value.unsqueeze(0) for name, value in drawn.items()},
        eta.to(table.dtype),
        info | {"scale": bool(scale), "align": align, "replicates": replicates * (rates is None)},
        notes=data.notes,
        _axes={name: own for name, own in axes.items() if name in drawn},
        _labels={"component": names, "column": table.names, "row": list(map(plain, table.rows))},
        _tensors={name: value.contiguous().cpu() for name, value in kept.items()},
        _extras={
            "named": table.named,
            "width": data.width,
            "row_name": str(table.rows.name or "row"),
        },
    )
    for message in data.warnings + doubts + _caveats(fit, ties.tolist(), vague.tolist()):
        fit._warn(message)
    return fit


def _rates(eta: Any, components: int) -> list[float] | None:
    if isinstance(eta, str):
        checks.one_of("eta, if not a number,", eta, ["calibrate"])
        return None
    rates = checks.one_each("eta", eta, components, "components")
    return [checks.positive("eta", rate) for rate in rates]


def _loading_sd(spectrum: Spectrum, resampled: Tensor) -> Tensor:
    centred = (resampled - resampled.mean(0)).permute(2, 1, 0)
    variances = [(spectrum.basis @ (c @ c.T) * spectrum.basis).sum(1) for c in centred]
    return (torch.stack(variances, 1).clamp(min=0) / (len(resampled) - 1)).sqrt()


def _embedded(spectrum: Spectrum, frames: Tensor, dtype: torch.dtype, monitor: Monitor) -> Tensor:
    loadings = frames.new_empty(len(frames), len(spectrum.basis), frames.shape[2], dtype=dtype)
    step = 1 + _ENTRIES // loadings[0].numel()
    monitor.phase("drawing", len(frames))
    for part, out in zip(frames.split(step), loadings.split(step), strict=True):
        out.copy_(embed_frames(part, spectrum.basis))
        monitor.advance(len(part))
    return loadings


def _caveats(fit: PCAFit, ties: list[bool], vague: list[bool]) -> list[str]:
    names, messages = [*fit._labels["component"], f"PC{len(ties) + 1}"], []
    if any(vague):
        messages.append(
            f"{listing(names[j] for j, flag in enumerate(vague) if flag)}: not identified. The "
            "bootstrap ball is as wide as the prior's. Keep fewer components, or add rows."
        )
    if any(ties):
        pairs = [f"{names[j]} = {names[j + 1]}" for j, flag in enumerate(ties) if flag]
        messages.append(
            f"Some components are not identified one by one, since their variances may be equal: "
            f"{listing(pairs)}. Read such a group as one space, and keep all of it or none."
        )
    if "bootstrap" in fit._tensors and fit.draws["components"].shape[1] >= 400:
        ratio = fit._tensors["radius"] / fit._tensors["bootstrap"]
        off = ((ratio > _MISMATCH) | (ratio < 1 / _MISMATCH)).tolist()
        if any(off):
            messages.append(
                f"No eta gave {listing(names[j] for j, flag in enumerate(off) if flag)} the "
                "bootstrap's radius, as their width comes from the other components'. Go by the "
                "column 'bootstrap', or change the number of components."
            )
    return messages
