"""`quantify`: read the data, sum them, and hand them to `estimate`."""

import os
from collections.abc import Sequence
from dataclasses import fields
from typing import Any

import torch

from torchgb.core.fit import Name
from torchgb.core.runtime.entry import entry_point
from torchgb.core.runtime.monitor import Monitor
from torchgb.core.runtime.ranks import join
from torchgb.kernels import compositional_kl
from torchgb.methods.quantification import gradients
from torchgb.methods.quantification.checks.designs import refuse_planned
from torchgb.methods.quantification.checks.published import refuse_transposed, refuse_unordered
from torchgb.methods.quantification.data.chunks import Tally, read_and_sum
from torchgb.methods.quantification.data.matching import Inputs, Reading
from torchgb.methods.quantification.data.moments import worker
from torchgb.methods.quantification.data.statistics import Data
from torchgb.methods.quantification.estimate import estimate
from torchgb.methods.quantification.model.verdicts import as_read, refuse_scores, without_verdicts
from torchgb.methods.quantification.one_table import design_of, split_by_label
from torchgb.methods.quantification.options import Options
from torchgb.methods.quantification.result import QuantificationFit
from torchgb.methods.quantification.two_stage.known_matrix import is_table, matrix_names
from torchgb.methods.quantification.whole_table import count_labelled_in


@entry_point
def quantify(
    unlabeled: Any,
    labeled: Any = None,
    labels: Any = None,
    *,
    labeled_by: str | None = None,
    whole_score: bool = True,
    eta: float | str = "calibrate",
    prior: Any = "auto",
    matrix: Any = None,
    matrix_prior: Any = None,
    zeros: Any = None,
    uncalibrated: Any = None,
    structure: str = "free",
    covariates: Any = None,
    labeled_covariates: Any = None,
    covariate_scale: float = 1.0,
    by: Any = None,
    pooling: bool | float = False,
    weights: Any = None,
    labeled_weights: Any = None,
    clusters: Any = None,
    labeled_clusters: Any = None,
    counts: bool | str = False,
    bins: Any = None,
    class_map: Any = None,
    intervals: str = "credible",
    classes: Sequence[Name] | None = None,
    id_column: Name | None = None,
    method: str = "exact",
    coarsening: int = 100,
    chains: int = 4,
    draws: int | None = None,
    warmup: int = 500,
    max_thin: int = 16,
    differentiable: bool = False,
    seed: int | None = None,
    device: torch.device | str | None = None,
    backend: str | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    distributed: bool | str = False,
    log_dir: str | os.PathLike[str] | None = None,
    writer: Any = None,
    progress: bool | None = None,
) -> QuantificationFit:
    """Estimate the class shares among unlabelled rows from a classifier that errs.

    The loss is `sum KL(a || M'p)` over unlabelled rows plus `sum KL(a || M'b)` over labelled
    ones, for predictions `a`, prevalence `p`, misclassification matrix `M` and true-label beliefs
    `b` (Fiksel et al. 2022, "Generalized Bayes Quantification Learning under Dataset Shift"). It
    assumes that each class is scored alike in both sets of rows. By default, probabilities are
    first recalibrated on the labelled rows, and are then trusted as far as those allow.

    Args:
        unlabeled: Predictions: probabilities (N, C), class names (N,), or a mix. For two classes,
            the positive one's probability (N,) will do. A dict or list of those, or an array
            (K, N, C), is an ensemble. An iterator of such chunks, or a dict of iterators, is
            summed one chunk at a time.
        labeled: The same classifiers' predictions for the labelled rows.
        labels: The labelled rows' true classes (n,), beliefs over the classes (n, C), or the name
            of the column of `labeled` that holds the true classes. Without `labeled`, it names a
            column of `unlabeled` that is blank where the class is not known.
        labeled_by: How the labelled rows were chosen: "class", by their true class or from another
            time or place; "random", as a random sample of the same population; or "prediction".
            By default "class" for two tables and "random" for one, if the rows look so.
        whole_score: False takes the predictions as they are, as the paper does. So does a number
            for `eta`, or any argument that describes the matrix.
        eta: The learning rate, or "calibrate" to choose it so that intervals hold.
        prior: On the prevalence: "auto", "flat", "average", Dirichlet concentrations, or a
            `Shrinkage`.
        matrix: In place of labelled rows, `M` from elsewhere: a table whose rows are the true
            classes, draws (S, C, C), a `Dirichlet` for each row, an earlier fit, or a dict of
            those by classifier.
        matrix_prior: On each row of `M`: "auto", "flat", "identity", Dirichlet concentrations,
            a `Shrinkage`, or a dict of those by classifier. By default "flat" if `prior` is, and
            otherwise "auto".
        zeros: Cells of `M` that are exactly zero: (true, predicted) pairs, a boolean matrix, or
            a dict of those by classifier.
        uncalibrated: Classes that keep their raw share.
        structure: "free"; "equicorrelated", for one accuracy with mistakes spread evenly; or
            "row-equicorrelated", for an accuracy per class.
        covariates: What `M` depends on: column names, or a table.
        labeled_covariates: The same for the labelled rows, if `covariates` is a table.
        covariate_scale: The prior sd of a slope, per level or per sd of a number.
        by: Each unlabelled row's population: column names, or one value per row.
        pooling: Shrink the populations towards the overall prevalence. True estimates how much;
            a number is what that prevalence is worth, in rows.
        weights: Survey weights: a column name, or one per unlabelled row.
        labeled_weights: The same for the labelled rows. By default, their column of that name.
        clusters: What rows have in common that makes them alike, such as a prompt, a household or
            a site: column names, or one value per unlabelled row.
        labeled_clusters: The same for the labelled rows. By default, their columns of those names.
        counts: True if `unlabeled` holds counts by class, or the name of its column of counts.
            A dict from classes to numbers is always counts.
        bins: For real-valued predictions and labels: the bins' edges, or a number of equally
            filled bins. A row may hold several samples.
        class_map: A dict or a two-column table that folds names into classes. Predictions whose
            name is mapped to None are left out.
        intervals: What `summary` and `plot` show: "credible", or "sandwich" (Theorem 4).
        classes: The true classes' names in order. They name the columns of plain arrays. Any other
            prediction, such as "unsure" or a rating, is then no class.
        id_column: The column that identifies rows, if it is not recognised by itself.
        method: "exact" for the compiled sampler, or "nuts" for a slower one on the Pyro model.
            "svi" and "coarsened", the paper's Gibbs sampler, are approximate.
        coarsening: The coarsened sampler's T.
        chains: The number of chains.
        draws: Draws kept per chain. By default 5,000, and fewer for large models.
        warmup: Iterations that tune the sampler and are dropped.
        max_thin: A run that has not converged doubles in length, and is thinned to `draws`,
            until it is this many times as long.
        differentiable: For the paper's model: whether the draws carry gradients to the predictions.
        seed: Fixes the result. By default a fresh one, recorded in `info["seed"]`.
        device: Where to work and put the draws. By default, where `unlabeled` is.
        backend: The exact sampler's implementation: "numba" (always on the CPU) or "torch".
            By default "numba", unless the problem is large and on a CUDA device.
        checkpoint: A file in which the run is saved as it goes, and from which it resumes.
        distributed: Under `torchrun`: True if all ranks have the same data, to split the chains;
            "shards" if each also has unlabelled rows of its own.
        log_dir: A folder for TensorBoard.
        writer: A `SummaryWriter` of your own, in place of `log_dir`.
        progress: Whether to show a progress bar. By default, on a terminal or in a notebook.
    """
    arguments = dict(locals()) | {"labeled_by": labeled_by or "class"}
    options = Options(**{field.name: arguments[field.name] for field in fields(Options)})
    if differentiable:
        gradients.check(arguments, options)
    names = matrix_names(source := matrix_prior if matrix is None else matrix)
    arguments["matrix_classes"], arguments["matrix_truths"] = names
    reading = Reading(**{field.name: arguments[field.name] for field in fields(Reading)})
    ranks = join(distributed, shards=True)
    monitor = Monitor("quantify", log_dir, writer, progress, checkpoint, ranks)
    options.whole_score = monitor.checkpoint.begun_with("whole_score", whole_score)

    if asking := monitor.checkpoint.begun_with("asking", True):
        refuse_transposed(source, unlabeled)

    notes, whole_table = [], False
    if labeled is None and isinstance(labels, str):
        whole_table = monitor.checkpoint.begun_with("counting labelled rows in", True)
        overlap = whole_table and labeled_by == "prediction"
        with ranks.together():
            unlabeled, labeled, note = split_by_label(
                unlabeled, labels, reading, overlap, whole_table
            )
        notes.append(note)
    inputs, tally, home = read_and_sum(unlabeled, labeled, labels, reading, device, ranks)
    shape = len(inputs.classifiers), len(inputs.outputs), len(inputs.beliefs)
    options.draws_for(shape)  # Refuses what is too large, before the costly part.
    data = Data.of(inputs, tally, home)
    fixed = [classes, bins, class_map, covariates, None if isinstance(prior, str) else prior]
    free = all(given is None for given in fixed) and set(options.spelt_out) <= {"prior"}
    if not data.square:
        data = as_read(data, trim=len(inputs.beliefs) > 0 and matrix_prior is None)
    elif free and monitor.checkpoint.begun_with("finding verdicts", True):
        data = without_verdicts(data)
    refuse_scores(data)
    if asking and classes is None and bins is None and not names[0] and is_table(source):
        refuse_unordered(data.classes, source)
    if whole_table and labeled_by is None:
        options.labeled_by = design_of(data, options)
    elif labeled_by is None and len(inputs.beliefs) and asking:
        refuse_planned(data)
    with monitor:
        fit = estimate(data, options, monitor)
    fit.notes[:0] = notes
    plain = weights is None and not (
        inputs.counted or tally.attributes or inputs.labeled_attributes
    )
    if plain and data.square and not fit.info["uncalibrated"]:
        fit.info["loss"] = _mean_losses(inputs, tally, fit, worker(home))
    if whole_table and options.labeled_by == "class":
        count_labelled_in(fit, data)
    if differentiable and torch.is_grad_enabled():
        gradients.link(fit, inputs, unlabeled, labeled, prior)
    return fit


def _mean_losses(
    inputs: Inputs, tally: Tally, fit: QuantificationFit, device: torch.device
) -> dict[str, float]:
    """Return the loss per row and classifier at the posterior mean, for each set of rows."""
    matrices, losses = fit._tensors["mean_matrix"], {}
    if len(inputs.beliefs):
        truths = inputs.beliefs.to(device, tally.dtype)
        each = [
            compositional_kl(a[:, : len(matrix)].to(truths), truths, matrix.to(truths)).mean()
            for a, matrix in zip(inputs.labeled, matrices, strict=True)
        ]
        losses["labeled"] = float(torch.stack(each).mean())
    # The rows' mean loss is that of their mean, plus the entropy that averaging them adds.
    mean = tally.sums.first[0] / torch.from_numpy(tally.totals).unsqueeze(1)
    prevalence = fit.draws["prevalence"].mean((0, 1))[None].cpu().double()
    loss = compositional_kl(mean.unsqueeze(1), prevalence, matrices.cpu().double())[:, 0]
    added = torch.special.entr(mean).sum(1).numpy() - tally.entropy / tally.totals
    return losses | {"unlabeled": float((loss.numpy() + added).mean())}
