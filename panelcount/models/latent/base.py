"""What the models with hidden classes share: their estimator, their search and their notes."""

from abc import abstractmethod
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property, partial
from itertools import pairwise
from typing import Any, Self

import numpy as np

from panelcount.arguments import check_whole
from panelcount.errors import DataError, counted, warn
from panelcount.formula.design import Design
from panelcount.formula.scaling import Scaling, check_rank
from panelcount.frame.model_data import ModelData
from panelcount.frame.model_frame import ModelFrame
from panelcount.inference.parallel import Streams
from panelcount.limits import check_limit
from panelcount.models.interface import FitOptions, State
from panelcount.models.latent.coefficients import class_coefficients
from panelcount.models.latent.curve import ClassCurve
from panelcount.models.latent.posterior import LatentClasses
from panelcount.models.latent.search import MOST_CLASSES, Candidate, ClassSearch
from panelcount.models.rate.base import RateModel
from panelcount.models.rate.process import Process
from panelcount.models.rate.sampled import process_of
from panelcount.numerics.arrays import Flags, Floats
from panelcount.numerics.estimators.class_starts import describe_subjects
from panelcount.numerics.estimators.em import MixtureEstimator
from panelcount.numerics.estimators.estimate import Estimate
from panelcount.numerics.estimators.penalized_likelihood import LikelihoodEstimator
from panelcount.numerics.likelihoods.mixture import ClassIndex, MixtureLikelihood
from panelcount.numerics.likelihoods.subject import SubjectLikelihood


def checked_classes(k: int | str, frame: ModelFrame) -> int:
    """Require "auto", or a number that the subjects can fill; give the number to begin with."""
    if isinstance(k, str) and k == "auto":
        return 1
    check_whole("k, unless 'auto',", k, 1)
    k = int(k)
    if k > frame.sizes.subjects:
        raise DataError(f"k={k} is more classes than there are subjects, {frame.sizes.subjects}.")
    if k > MOST_CLASSES:
        raise DataError(f"k={k} is past the limit of {MOST_CLASSES} classes.")
    check_limit("design columns", k * len(frame.design.names), f"k={k}", "Use fewer terms.")
    return k


def check_membership(frame: ModelFrame) -> None:
    """Require predictors of the class that are constant within subjects, and not collinear."""
    data, auxiliary = frame.data, frame.design.auxiliary("membership")
    subjects = data.intervals.subjects
    matrix = frame.design.auxiliary_matrix("membership", data.rows)
    for term in auxiliary.terms:
        data.intervals.reject(
            (matrix != matrix[subjects.first][subjects.owner])[:, term.columns].any(axis=1),
            f"{term.name} in membership= changes within a subject",
            "A subject has one class: use its first value, or its mean.",
        )
    scaling = Scaling.of(auxiliary, matrix)
    check_rank(auxiliary, scaling.apply(matrix).T @ scaling.apply(matrix), scaling.basis, 0)
    if frame.design.terms[0].factors:
        raise DataError(
            "A mixture needs a formula with an intercept, as each class has its own. Remove the 0 or -1."
        )


@dataclass(frozen=True)
class Selection:
    """What the search for classes found.

    `criteria` has a row for each number tried, of which BIC's is the `favourite`. The classes' average
    `shares` (k,) have the gradients `share_slopes` (k, p), and `share_noise` (k,) is the variance that
    comes from sampling the covariates.
    """

    criteria: dict[int, dict[str, float]] = field(default_factory=dict)
    favourite: int = 1
    identified: bool = True
    shares: Floats = field(default_factory=lambda: np.ones(1))
    share_slopes: Floats = field(default_factory=lambda: np.zeros((1, 0)))
    share_noise: Floats = field(default_factory=lambda: np.zeros(1))


@dataclass(frozen=True, kw_only=True)
class ClassModel(RateModel):
    """A rate model in `k` copies, between which the coefficients marked `_own` differ.

    The user `wanted` that many, or "auto". A fit settles `k` and leaves its `selection`.
    """

    wanted: int | str
    k: int
    selection: Selection = field(default_factory=Selection)

    @property
    @abstractmethod
    def _own(self) -> Flags:
        """Which of one class's coefficients and nuisance parameters are its own."""

    @abstractmethod
    def _component(self, process: Process) -> LikelihoodEstimator:
        """Give the estimator of one class."""

    @abstractmethod
    def _component_start(self, start: Floats) -> Floats:
        """Add starting nuisance parameters to one class's working coefficients."""

    @abstractmethod
    def _multipliers(
        self, loglik: SubjectLikelihood, process: Process, params: Floats
    ) -> tuple[Floats, Floats]:
        """Give the posterior mean and variance of what multiplies each row's rate in a class."""

    def class_variances(self, estimate: Estimate) -> Floats:
        """Give each class's frailty variance."""
        return np.zeros(self.k)

    def _index_for(self, k: int) -> ClassIndex:
        design = self.frame.design
        return ClassIndex(
            k, self._own, len(design.names), len(design.auxiliaries["membership"].names)
        )

    @property
    def index(self) -> ClassIndex:
        """Where each class's parameters lie."""
        return self._index_for(self.k)

    @cached_property
    def coefficients(self) -> Design:
        """The design, with each class's own terms under its name."""
        return class_coefficients(self.frame.design, self.index)

    def _mixture(self, process: Process, k: int, scaled: bool = True) -> MixtureEstimator:
        data, design = process.frame.data, self.frame.design
        predictors = design.auxiliary_matrix(
            "membership", data.rows.take(data.intervals.subjects.first)
        )
        scaling = (
            Scaling.of(design.auxiliary("membership"), predictors)
            if scaled
            else Scaling.none(predictors.shape[1])
        )
        component = self._component(process)
        return MixtureEstimator.of(
            component, self._index_for(k), scaling.apply(predictors), scaling.basis
        )

    def _estimator_on(self, process: Process) -> LikelihoodEstimator:
        return self._component(process) if self.k == 1 else self._mixture(process, self.k)

    @property
    def curve(self) -> ClassCurve:
        """The mean over classes."""
        return ClassCurve(self.rate, self.index)

    def _coefficient_sets(self, estimate: Estimate) -> Floats:
        return estimate.params[self.index.places[:, : len(self.frame.design.names)]]

    def _search(self, options: FitOptions) -> tuple[Self, Estimate]:
        start, control = options.start, options.control
        process, component = self.process, self._component(self.process)
        own = process.working_start(start if self.wanted == 1 else None)
        single = component.fit(self._component_start(own), control)
        ladder = [Candidate(1, single, np.ones((component.n_subjects, 1)))]
        # If a spline diverges, the caller adds a ridge and searches again, so classes can wait.
        if self.wanted != 1 and not process.spline_diverges(single.params[~component.nuisance]):
            self._add_classes(ladder, component, options)
        size = self.frame.bic_size
        criteria = {candidate.k: candidate.criteria(size) for candidate in ladder}
        sound = ladder[:1] + [b for a, b in pairwise(ladder) if b.adds_to(a)]
        favourite = min(sound, key=lambda candidate: criteria[candidate.k]["bic"])
        chosen = favourite if self.wanted == "auto" else sound[-1]
        selection = Selection(criteria, favourite.k, chosen.identified)
        return replace(self, k=chosen.k, selection=selection, built=process), chosen.estimate

    def fit(self, options: FitOptions) -> tuple[Self, Estimate, list[str]]:
        """Fit, and average the classes' shares over the subjects."""
        model, estimate, notes = super().fit(options)
        rows = self.frame.data.rows.take(self.frame.data.intervals.subjects.first)
        shares, predictors = model.curve.shares(estimate.params, rows)
        slopes = [
            shares[:, g] @ model.index.share_slopes(shares, predictors, g) for g in range(model.k)
        ]
        selection = replace(
            model.selection,
            shares=shares.mean(axis=0),
            share_slopes=np.array(slopes) / len(shares),
            share_noise=shares.var(axis=0) / len(shares),
        )
        return replace(model, selection=selection, built=model.process), estimate, notes

    def _add_classes(
        self, ladder: list[Candidate], component: LikelihoodEstimator, options: FitOptions
    ) -> None:
        """Add a class at a time: up to the number wanted, or until BIC rises."""
        process, size, single = self.process, self.frame.bic_size, ladder[0].estimate
        n_coefficients = len(self.frame.design.names)
        start, control, how = options.start, options.control, options.replication
        working = component.coordinates.working(single.params)
        observed, expected = process.totals(working[:n_coefficients])
        search = ClassSearch(
            partial(self._mixture, process),
            lambda params: float(process.mean.values(params[:n_coefficients]).sum()),
            component.valid_start(working),
            describe_subjects(component, single, self._own),
            (observed + 0.5) / (expected + 0.5),
            control,
            how,
        )
        streams = Streams.from_seed(0 if how.seed is None else how.seed)
        auto = self.wanted == "auto"
        most = min(MOST_CLASSES, component.n_subjects // 2) if auto else int(self.wanted)
        while ladder[-1].k < most:
            last = ladder[-1].k + 1 == most
            if last and start is not None:
                estimator = self._mixture(process, most)
                nuisance = estimator.loglik.index.assemble(single.params)[len(start) :]
                given = estimator.coordinates.working(np.append(start, nuisance))
                found = estimator.fit(estimator.valid_start(given), control)
                ladder.append(search.finish(estimator, found))
                break
            # On the way to a given number of classes, the fits only supply starts and a comparison.
            n_starts = options.n_starts if auto or last else min(options.n_starts, 2)
            ladder.append(search.one_more(ladder[-1], n_starts, streams))
            bic = [candidate.criteria(size)["bic"] for candidate in ladder]
            if auto and (np.argmin(bic) < len(bic) - 1 or not ladder[-1].adds_to(ladder[-2])):
                break

    def _notes(self, estimate: Estimate) -> list[str]:
        record, problems = self.selection, []
        if self.wanted not in ("auto", self.k):
            problems.append(
                f"The data do not hold {self.wanted} classes: some came out empty or alike. This "
                f"fit has {self.k}."
            )
        if record.favourite < self.k:
            problems.append(
                f"The data may hold fewer than {self.k} classes: BIC prefers {record.favourite}. "
                "See `selection`, and do not take every class as real."
            )
        if not record.identified:
            problems.append(
                "The classes are not locally identifiable, as the information is singular. Standard "
                "errors cannot be trusted; use fewer classes, or more shared terms."
            )
        sizes = self.frame.sizes
        few = sizes.rows - sizes.events < 20 * sizes.subjects
        if self.k > 1 and self.frame.observation.integral == "horvitz_thompson" and few:
            problems.append(
                "With under 20 prompts for each subject, the Horvitz-Thompson estimate biases the "
                "classes badly. Use integral='waagepetersen'."
            )
        for message in problems:
            warn(message)
        found = record.criteria[self.k]
        if found["n_best"] == 1 < found["n_starts"]:
            problems.append(
                "Only one start reached the best fit, so a better may exist. Raise n_starts."
            )
        return [*problems, *super()._notes(estimate)]

    def _class_facts(self) -> list[tuple[str, str]]:
        found = self.selection.criteria[self.k]
        facts = [("Classes", f"{self.k}" + ", chosen by BIC" * (self.wanted == "auto"))]
        if self.k > 1:
            starts = counted(int(found["n_starts"]), "start")
            facts.append(
                ("Search", f"EM, then Newton; {found['n_best']} of {starts} reached the best fit")
            )
        return facts

    def likelihood_of(
        self, estimate: Estimate, data: ModelData
    ) -> tuple[Process, MixtureLikelihood]:
        """Give any subjects' process and likelihood, in the reported parameters."""
        size = len(self.frame.design.names)
        process = process_of(replace(self.frame, stored=data), Scaling.none(size))
        for coefficients in self._coefficient_sets(estimate):
            process = process.refined_for(coefficients)
        return process, self._mixture(process, self.k, scaled=False).loglik

    def heterogeneity(self, estimate: Estimate) -> LatentClasses:
        """Give the classes, with their frailties or random effects."""
        within = partial(self.likelihood_of, estimate), self._multipliers
        variances = self.class_variances(estimate)
        return LatentClasses(self.rate, estimate.params, self.curve, variances, *within)

    def to_state(self) -> dict[str, Any]:
        """Describe all but the frame in plain values."""
        own = {"wanted": self.wanted, "k": self.k, "search": asdict(self.selection)}
        return super().to_state() | own

    @staticmethod
    def _fields(state: State) -> dict[str, Any]:
        own = {"wanted": state["wanted"], "k": state["k"]}
        return RateModel._fields(state) | own | {"selection": Selection(**state["search"])}
