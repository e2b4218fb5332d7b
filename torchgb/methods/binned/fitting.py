"""The work of `BinnedClassifier.fit`: read, prepare, train, and record."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy import sparse
from sklearn.utils.multiclass import type_of_target

from torchgb.core import checks
from torchgb.core.errors import InputError, listing
from torchgb.core.memory import fits_in_memory
from torchgb.core.runtime.identity import Sketch
from torchgb.core.runtime.monitor import Monitor
from torchgb.core.tables.names import twins_warning
from torchgb.methods.binned.data import references
from torchgb.methods.binned.data.cells import Cells, Source, take_genes
from torchgb.methods.binned.data.label_map import Bins, inseparable, overshadowed
from torchgb.methods.binned.data.matrices import Matrix, Shard, by_row, summed
from torchgb.methods.binned.data.references import Labelled, Recipe
from torchgb.methods.binned.profiles import LEAST_CARRIERS, even_sample, find_profiles
from torchgb.methods.binned.result import BinnedFit, plain_parameters
from torchgb.methods.binned.solver.design import moments, reciprocal
from torchgb.methods.binned.solver.tuning import Grids
from torchgb.methods.binned.training import Trained, Trainer, lay_out


@dataclass
class _Data:
    rows: Labelled
    fit: BinnedFit  # With no weights yet, but able to read more rows.
    warnings: list[str]
    sample: Labelled | None  # Of the rows of expression, on every shared gene.


def fit_binned(
    settings: dict[str, Any],
    source: Source,
    validation: Source | None,
    device: torch.device,
    monitor: Monitor,
) -> BinnedFit:
    """Fit with an estimator's `settings`."""
    method = checks.one_of("method", settings["method"], ["binned", "subset", "relabel"])
    batch = settings["batch"] and checks.one_of("batch", settings["batch"], ["dataset", "shared"])
    unmapped = checks.one_of("unmapped", settings["unmapped"], ["error", "drop"])
    grids = Grids(
        _grid(settings, "lam"),
        _grid(settings, "rho"),
        checks.whole("max_iter", settings["max_iter"]),
    )
    tol = checks.positive("tol", settings["tol"])
    fraction = checks.fraction("validation_fraction", settings["validation_fraction"])

    data = _read(settings, source, unmapped)
    rows, fit = data.rows, data.fit
    held = None if validation is None else fit.labelled(validation, unmapped)
    seed = monitor.begin(settings["seed"], device, lambda: _facts(fit, rows, held))
    if monitor.ranks.size > 1 and not monitor.ranks.sharded:
        rows = data.rows = replace(rows, x=Shard.cut(rows.x, monitor.ranks))
        held = held and replace(held, x=Shard.cut(held.x, monitor.ranks))
    _check_memory(rows.x, len(fit.bins.types))
    like = torch.from_numpy(np.zeros(0, rows.x.dtype)).to(device)
    trainer = Trainer(grids, tol, fraction, seed, like, monitor)
    if method != "binned" and rows.covariates is not None:
        raise InputError(f"method={method!r} has no batch effects. Leave covariates out.")
    layout = lay_out(rows, fit.bins, fit.moments, batch if method == "binned" else None)
    with monitor, torch.inference_mode(False), torch.no_grad():
        if method == "binned":
            trained = trainer(layout, rows, held)
        else:
            trained = trainer.baseline(method == "relabel", layout, rows, held)

    tuned, solution = trained.tuned, trained.solution
    fit._tensors |= {"weights": trained.weights, "seen": torch.from_numpy(trained.layout.seen)}
    fit._tensors["path"] = torch.from_numpy(np.array(tuned.path))
    if data.sample:
        fit._tensors |= _profiles(fit, data.sample)
    fit._extras |= {"batch": trained.layout.batch, "datasets": trained.layout.datasets}
    fit.info = {
        "method": method,
        "seed": seed,
        "rows": len(rows.codes),
        "lam": tuned.lam,
        "rho": tuned.rho,
    }
    fit.info |= {
        "lam_max": tuned.lam_max,
        "rho_max": tuned.rho_max,
        "objective": solution.objective,
    }
    fit.info |= {"kkt": solution.violation, "validation_loss": trained.validation_loss}
    for message in data.warnings + _caveats(fit, trained, held):
        fit._warn(message)
    if not solution.violation <= trained.tolerance:
        message = (
            f"After {solution.iterations} iterations a KKT condition is off by "
            f"{solution.violation:.2g}, where {trained.tolerance:.2g} is allowed. Raise max_iter, "
            "lam or tol, or use float64."
        )
        fit._warn(message, unconverged=True)
    return fit


def _profiles(fit: BinnedFit, sample: Labelled) -> dict[str, torch.Tensor]:
    x = by_row(lambda local: local, sample.x)
    logits = fit.linear.logits(x[:, pd.Index(fit._labels["shared_gene"]).get_indexer(fit.genes)])
    found = find_profiles(x, logits, fit.bins.members[sample.codes])
    arrays = found._asdict() if found else {}
    return {f"profile_{name}": torch.from_numpy(a.astype("f4", "C")) for name, a in arrays.items()}


def _check_memory(x: Matrix, types: int) -> None:
    """The features are copied to hold rows out and to standardise them."""
    x = x.local if isinstance(x, Shard) else x
    stored = x.data.nbytes + x.indices.nbytes if sparse.issparse(x) else x.nbytes
    fits_in_memory(
        3 * stored + types * (32 * x.shape[0] + 200 * x.shape[1]),
        f"{x.shape[0]:,} rows, {x.shape[1]:,} features and {types:,} types",
        "Keep fewer genes (n_genes), use sparse float32, or shard the rows over machines. If a "
        "column of ids was read as labels, name another.",
    )


def _facts(fit: BinnedFit, rows: Labelled, held: Labelled | None) -> dict[str, Any]:
    """Return what a checkpoint must agree with. How the rows are sharded is no part of it."""
    facts = fit._extras["parameters"] | {"label map": fit.bins, "genes": fit.genes}
    del facts["adapt"]  # It acts only on queries.
    weights = np.cos(np.arange(len(fit.genes))) * reciprocal(fit.moments[1])
    for name, part in (("data", rows), ("validation data", held)):
        facts[f"labels in the {name}"] = part and [part.codes, part.datasets, part.covariates]
        facts[name] = part and Sketch(
            torch.from_numpy(by_row(lambda x: x @ weights.astype(x.dtype), part.x))
        )
    return facts | {"dtype": str(rows.x.dtype)}


def _grid(settings: dict[str, Any], name: str) -> list[float] | int:
    if settings[name] is None:
        return checks.whole(f"n_{name}", settings[f"n_{name}"])
    values = np.ravel(settings[name]).tolist()
    if not values:
        raise InputError(f"{name} is empty. Give a value, or None for the usual grid.")
    return [
        0.0 if name == "lam" and value == 0 else checks.positive(name, value) for value in values
    ]


def _recipe(settings: dict[str, Any], source: Source) -> Recipe | None:
    wanted = settings["preprocess"]
    if not isinstance(wanted, bool):
        checks.one_of("preprocess, if not True or False,", wanted, ["auto"])
        wanted = source.annotated
    count = settings["n_genes"]
    recipe = Recipe(
        None if count is None else checks.whole("n_genes", count),
        checks.whole("min_genes", settings["min_genes"], least=0),
        checks.positive("max_mito", settings["max_mito"]),
    )
    return recipe if wanted else None


def _read(settings: dict[str, Any], source: Source, unmapped: str) -> _Data:
    if source.y is None:
        raise InputError("BinnedClassifier requires y to be passed, but the target y is None.")
    recipe, shares = _recipe(settings, source), []
    warnings: list[str] = []
    parts = source.read(recipe is not None)
    named, width = parts[0].genes is not None, parts[0].x.shape[1]
    table = settings["label_map"]
    bins = _own_labels(parts) if table is None else Bins.of_table(table)
    parts = references.mapped(
        [p if named else references.numbered(p) for p in parts], bins, unmapped
    )
    warnings += twins_warning(bins.types, "types")
    if recipe:
        recipe = references.allowing_for_panels(parts, recipe, warnings)
        for at in range(len(parts)):  # In place, so that each raw matrix is let go.
            cells, quality, own = references.prepared(parts[at], recipe)
            parts[at] = references.filtered(cells, quality.passed, recipe, warnings)
            shares.append(own)
    genes = shared = references.shared_genes(parts)
    tensors, labels = {}, {"type": bins.types}
    if recipe:
        genes = references.most_variable(parts, shared, recipe.n_genes)
        mean_shares = pd.concat([own[shared] for own in shares], axis=1).mean(axis=1)
        hidden = sum(_carriers(part)[shared] for part in parts) < LEAST_CARRIERS
        mean_shares[hidden] = 0
        tensors["shares"], labels["shared_gene"] = (
            torch.from_numpy(mean_shares.to_numpy(copy=True)),
            shared,
        )
    rows = references.joined(parts, [take_genes(part, genes)[0] for part in parts], bins)
    sample = None
    if recipe:
        ends = np.cumsum([len(part.names) for part in parts])[:-1]
        masks = zip(parts, np.split(even_sample(rows.codes), ends), strict=True)
        parts_kept = [part.keep(mask) for part, mask in masks if mask.any()]
        sample = references.joined(parts_kept, [take_genes(p, shared)[0] for p in parts_kept], bins)
    arrays = {"members": bins.members, "moments": np.stack(moments(rows.x))}
    if recipe:  # A gene with no sd gets no weight either.
        arrays["moments"][:, hidden[genes]] = 0
    arrays |= {"counts": np.bincount(rows.codes, minlength=len(bins.members))}
    arrays["weights"] = np.ones((len(genes), 1))  # Until it is fitted, every gene counts.
    stored = recipe and {name: value for name, value in vars(recipe).items() if name != "shares"}
    fit = BinnedFit(
        {},
        1.0,
        notes=[note for part in parts for note in part.notes],
        _labels=labels | {"gene": genes},
        _tensors=tensors | {name: torch.from_numpy(value) for name, value in arrays.items()},
        _extras={"entries": list(map(list, bins.entries)), "recipe": stored, "named": named}
        | {"width": len(genes) if named else width, "parameters": plain_parameters(settings)},
    )
    return _Data(rows, fit, warnings, sample)


def _carriers(cells: Cells) -> pd.Series:
    """Count the cells that express each gene."""
    counts = pd.Series(summed(lambda x: x.getnnz(0), cells.x), cells.genes)
    return counts[~counts.index.duplicated()]


def _own_labels(parts: list[Cells]) -> Bins:
    labels = np.concatenate([part.labels for part in parts])
    if labels.dtype.kind == "f" and np.isinf(labels).any():
        raise InputError("y contains infinity. Give class labels.")
    known = labels[~pd.isna(labels)]
    if (kind := type_of_target(known)) not in ("binary", "multiclass"):
        raise InputError(
            f"Unknown label type: {kind}. y must hold names of classes, or whole numbers."
        )
    return Bins.of_types(np.unique(known).tolist())


def _caveats(fit: BinnedFit, trained: Trained, held: Labelled | None) -> list[str]:
    bins, seen, messages = fit.bins, fit.seen, []
    types = np.array(bins.types, object)
    if not seen.all():
        finely = "" if fit.info["method"] == "binned" else "finely labelled "
        messages.append(
            f"No {finely}training row can be of the types {listing(types[~seen])}, so they get "
            "probability 0. Add a reference that has them."
        )
    used = bins.members[fit._tensors["counts"].numpy() > 0] & seen
    if pairs := overshadowed(used):
        named = ", nor ".join(f"{types[weak]!r} without {types[other]!r}" for weak, other in pairs)
        messages.append(
            f"No label has {named}, so rows of the first type will mostly be given the second. "
            "Merge them in the label map, or add a reference that labels the first."
        )
    if groups := inseparable(used):
        named = "; ".join(" and ".join(map(repr, types[group])) for group in groups)
        messages.append(
            f"No label separates the types {named}, so they share their probability equally. Merge "
            "them in the label map, or add a reference that tells them apart."
        )
    if held is not None and (lost := int((~bins.reaching(seen)[held.codes]).sum())):
        messages.append(
            f"{lost} validation rows are of types with probability 0, and were not scored."
        )
    lam_max = trained.tuned.lam_max
    if len(trained.tuned.path) > 1 and math.isclose(trained.tuned.lam, lam_max, rel_tol=1e-3):
        messages.append(
            "No feature lowered the validation loss. Check that the labels fit their rows."
        )
    return messages
