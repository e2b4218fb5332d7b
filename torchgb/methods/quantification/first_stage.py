"""Choose the model of the matrices and of the overall prevalence, give it its prior, and fit it."""

from dataclasses import dataclass, replace
from typing import Literal, Self

import numpy as np

from torchgb.core.errors import InputError, listing
from torchgb.core.runtime.monitor import Monitor
from torchgb.methods.quantification.checks import caveats, published
from torchgb.methods.quantification.data.statistics import Data, SufficientStatistics
from torchgb.methods.quantification.joint.fit import fit_free
from torchgb.methods.quantification.model import priors
from torchgb.methods.quantification.model.priors import Prior
from torchgb.methods.quantification.options import Options, Settings
from torchgb.methods.quantification.overall import FirstStage
from torchgb.methods.quantification.scores.fit import fit_scores
from torchgb.methods.quantification.two_stage import known_matrix
from torchgb.methods.quantification.two_stage.by_prediction import fit_by_prediction
from torchgb.methods.quantification.two_stage.structured import fit_structured

_LEAST_LABELS = 5  # Of a class, to show how it is predicted.
_VAGUE = 2  # Rows' worth of a prior, which is that of the default.
_LEAST_SAMPLED = 100  # Of a population's rows, unless that is most of them.

#: The matrices are given; follow a regression; are replaced by strata of predictions, or by
#: recalibrated scores; or are free, as in the paper.
Kind = Literal["given", "regression", "strata", "scores", "free"]


@dataclass(frozen=True)
class Model:
    """A kind of model with its data and its prior."""

    kind: Kind
    data: Data
    statistics: SufficientStatistics
    prior: Prior
    settings: Settings
    matrices: np.ndarray | None  # Draws of them, if they are given.
    published: bool  # Whether they come from elsewhere, and no row has a label.

    def among(self, calibrated: np.ndarray) -> Self:
        """Set the classes outside a mask (C,) apart, so that they keep their raw shares."""
        data, matrices = replace(self.data, labeled=self.data.labeled.among(calibrated)), None
        matrix = priors.without_uncalibrated(self.prior.matrix, calibrated, data.classes)
        if self.matrices is not None:
            matrices = priors.without_uncalibrated(self.matrices, calibrated, data.classes)
            matrices /= matrices.sum(-1, keepdims=True)
            matrix = matrices.mean(0)
        statistics, prior = SufficientStatistics.of(data), replace(self.prior, matrix=matrix)
        caveats.check_zeros(data, statistics, matrix > 0)
        return replace(self, data=data, statistics=statistics, prior=prior, matrices=matrices)

    def fit(self, options: Options, rng: np.random.Generator, monitor: Monitor) -> FirstStage:
        data, statistics, prior = self.data, self.statistics, self.prior
        run = self.settings, rng, monitor
        if self.matrices is not None:
            return known_matrix.fit_given(
                statistics, self.matrices, prior.prevalence, options.rate, *run
            )
        if self.kind == "regression":
            return fit_structured(data, statistics, _for_logits(prior, options), options, *run)
        if self.kind == "strata":
            return fit_by_prediction(data, statistics, options.rate, self.settings, rng)
        if self.kind == "scores":
            return fit_scores(data, statistics, prior, options, *run)
        labels = data.label_counts() if options.labeled_by == "random" else None
        return fit_free(statistics, prior, options.rate, labels, data.classes, *run)


def choose(
    data: Data, statistics: SufficientStatistics, options: Options, notes: list[str]
) -> Kind:
    """Return the first kind that the options ask for, or that the data call for."""
    if options.matrix is not None:
        return "given"
    if options.structure != "free" or data.terms:
        return "regression"
    if options.labeled_by == "prediction":
        return "strata"
    if not _may_trust(data, statistics, options):
        return "free"
    if statistics.hard and len(data.classifiers) == 1:  # Its counts say all that there is.
        return "strata" if _one_sided(data, statistics, options) else "free"
    return "scores" if _has_scores(data, notes) else "free"


def specify(
    data: Data,
    statistics: SufficientStatistics,
    kind: Kind,
    options: Options,
    settings: Settings,
    notes: list[str],
) -> Model:
    """Resolve the priors, and read any given matrices."""
    shares, names = data.plain_shares(statistics.mean.mean(0)), (data.classes, data.classifiers)
    given = options.prior, options.matrix_prior, options.zeros
    prior = priors.resolve_prior(*given, shares, *names, data.outputs)
    if (
        kind != "scores"
        and statistics.hard
        and data.square
        and _may_trust(data, statistics, options)
    ):
        prior = priors.trusting(prior, statistics, options.labeled_by == "random")
    labeled, matrices = len(statistics.beliefs) > 0, None
    if kind == "given":
        matrices = known_matrix.read_matrices(options.matrix, data, notes)
        matrices = matrices / matrices.sum(-1, keepdims=True)
        prior = replace(prior, matrix=matrices.mean(0))
    elif not labeled and options.matrix_prior is None:
        prior = priors.identity_prior(prior, vague=isinstance(options.prior, str))
        settings = replace(settings, method="average")
    source = options.matrix if kind == "given" else options.matrix_prior
    elsewhere = not labeled and (kind == "given" or known_matrix.is_table(source))
    if elsewhere and not known_matrix.matrix_names(source)[0] and isinstance(data.classes[0], str):
        notes.append(f"The matrix's rows and columns were taken as {listing(data.classes, 40)}.")
    rates = any(prior.matrix.sum(axis).max() < 1.02 for axis in (-1, -2))
    if elsewhere and kind != "given" and rates:
        data.warnings.append(
            "The rows or columns of matrix_prior (--dirichlet) sum to 1 or less, so each is "
            "worth one validated case at most. Give the validation's counts, or pass each row's "
            "shares as a fixed matrix."
        )
    caveats.check_zeros(data, statistics, prior.matrix > 0)
    return Model(kind, data, statistics, prior, settings, matrices, elsewhere)


def check_published(model: Model, options: Options) -> None:
    """Refuse a matrix from elsewhere that is not what it would be taken for."""
    verdicts, prior = model.statistics.hard, model.prior
    if (earlier := known_matrix.of_verdicts(options.matrix)) is not None:
        published.refuse_other_form(verdicts, earlier)
        return
    if model.matrices is not None and len(model.matrices) == 1:
        for matrix in known_matrix.read_matrices(options.matrix, model.data, [])[0]:
            published.refuse_ratios(matrix)
    if model.published:  # The identity corrects neither form.
        telling = not (model.data.square and (prior.matrix == np.eye(prior.matrix.shape[1])).all())
    else:
        # A wrong prior that is worth under the root of a class's labels is lost in their noise.
        worth = (prior.concentration - prior.concentration.min(1, keepdims=True)).sum(-1)
        harmless = np.maximum(np.sqrt(model.statistics.class_rows), _VAGUE)
        telling = known_matrix.is_table(options.matrix_prior) and bool((worth > harmless).any())
    if telling and not verdicts and options.whole_score:
        published.refuse_probabilities()


def _one_sided(data: Data, statistics: SufficientStatistics, options: Options) -> bool:
    """Whether a random sample leaves the matrix to its prior, which would then decide the shares.

    That is so if every row has one prediction, or if one of two classes has hardly a label.
    """
    plain = options.method == "exact" and isinstance(options.prior, str) and options.prior == "auto"
    rare = len(data.classes) == 2 and statistics.class_rows.min() < _LEAST_LABELS
    return bool(options.labeled_by == "random" and plain and (rare or statistics.mean.max() == 1))


def _may_trust(data: Data, statistics: SufficientStatistics, options: Options) -> bool:
    """Whether the labelled rows are left to say how far the classifier can be trusted."""
    certain = len(statistics.beliefs) > 0 and statistics.beliefs.max(1).min() == 1
    plain = not (options.spelt_out or data.terms or options.labeled_by == "prediction")
    by_default = options.whole_score and options.rate is None
    return bool(by_default and certain and plain and options.intervals == "credible")


def _has_scores(data: Data, notes: list[str]) -> bool:
    """Whether enough rows were kept whole to be recalibrated. If they were not, say so."""
    new, old = data.sample, data.labeled_sample
    if data.counted or new is None or old is None:
        return False
    if any(
        ((part.scores.sum(-1) < 0.999) & (part.weights > 0)[:, None]).any() for part in (new, old)
    ):
        return False  # A class map leaves some predictions out.
    fraction = len(new.weights) / new.seen
    kept = np.bincount(new.tags[new.weights > 0, 0], minlength=len(data.populations or [0]))
    short = kept < np.minimum(_LEAST_SAMPLED, data.by_population().rows[:, 0] / 2)
    if (fraction < 1 and short.any()) or 2 * len(old.weights) < old.seen:
        notes.append(
            "The scores were used as they are, since too few of some population's rows, or of the "
            "labelled ones, fit in the sample that recalibration needs."
        )
        return False
    return True


def _for_logits(prior: Prior, options: Options) -> Prior:
    if prior.strength.any():
        raise InputError(
            "With a structure or covariates the strength of matrix_prior is not sampled. "
            "Use 'auto', or give Shrinkage a number for its strength."
        )
    # All rows inform the one accuracy, so a prior that is meant to be vague counts once in all.
    shared = options.structure == "equicorrelated" and not known_matrix.is_table(
        options.matrix_prior
    )
    return replace(prior, matrix=prior.matrix / prior.matrix.shape[-1]) if shared else prior
