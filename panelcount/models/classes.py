"""What the models with hidden classes share: their estimator, their search and their notes."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property, partial
from itertools import pairwise
from typing import Any, Self

import numpy as np

from panelcount.arguments import Seed, check_whole, suggests_keywords
from panelcount.errors import DataError, counted, warn
from panelcount.formula.design import Design
from panelcount.formula.frame import ModelFrame
from panelcount.formula.sample import Sample
from panelcount.formula.scaling import Scaling, check_rank
from panelcount.inference.covariance import CovarianceRequest
from panelcount.inference.parallel import Streams
from panelcount.inference.replication import Replication
from panelcount.limits import check_limit
from panelcount.models.base import Labels
from panelcount.models.class_curve import ClassCurve
from panelcount.models.class_layout import class_layout
from panelcount.models.class_posterior import SubjectPosterior
from panelcount.models.class_search import MOST_CLASSES, Candidate, ClassSearch
from panelcount.models.process import Process
from panelcount.models.rate_model import RateModel
from panelcount.models.sampled import process_of
from panelcount.numerics.arrays import Flags, Floats
from panelcount.numerics.class_starts import describe_subjects
from panelcount.numerics.classes import ClassIndex
from panelcount.numerics.estimate import Estimate
from panelcount.numerics.mixture import MixtureEstimator
from panelcount.numerics.penalized import LikelihoodEstimator
from panelcount.numerics.solver import Control
from panelcount.results.base import ResultsWrapper


def check_classes(k: Any, frame: ModelFrame) -> None:
    """Require "auto", or a number of classes that the subjects can fill."""
    if isinstance(k, str) and k == "auto":
        return
    check_whole("k, unless 'auto',", k, 1)
    if k > frame.census.subjects:
        raise DataError(f"k={k} is more classes than there are subjects, {frame.census.subjects}.")
    if k > MOST_CLASSES:
        raise DataError(f"k={k} is past the limit of {MOST_CLASSES} classes.")
    check_limit("design columns", k * len(frame.design.names), f"k={k}", "Use fewer terms.")


def check_membership(frame: ModelFrame) -> None:
    """Require predictors of the class that are constant within subjects, and not collinear."""
    sample, side = frame.sample, frame.design.side("membership")
    subjects = sample.intervals.subjects
    matrix = frame.design.side_matrix("membership", sample.rows)
    for term in side.terms:
        sample.intervals.reject(
            (matrix != matrix[subjects.first][subjects.owner])[:, term.columns].any(axis=1),
            f"{term.name} in membership= changes within a subject",
            "A subject has one class: use its first value, or its mean.",
        )
    scaling = Scaling.of(side, matrix)
    check_rank(side, scaling.apply(matrix).T @ scaling.apply(matrix), scaling.basis, 0)
    if frame.design.terms[0].factors:
        raise DataError(
            "A mixture needs a formula with an intercept, as each class has its own. Remove the 0 or -1."
        )


class ClassModel(RateModel):
    """A rate model in `k` copies, between which the coefficients marked `_own` differ.

    `_search_record` is what a fit found out on the way: the table of criteria, and the classes'
    average shares with their gradients and the variance that comes from sampling the covariates.
    """

    def __init__(self, frame: ModelFrame, span: list[float], wanted: int | str) -> None:
        super().__init__(frame, span)
        self._wanted, self._n_starts = wanted, 1
        self._how = Replication(2, None, None, None)
        self._search_record: dict[str, Any] = {}
        self._set_classes(1 if isinstance(wanted, str) else wanted)

    def _set_classes(self, k: int) -> None:
        self._k = int(k)
        for name in ("_estimator", "_layout"):
            self.__dict__.pop(name, None)
        self.data = Labels(self._frame.response.code, self._layout.names)

    @property
    def _own(self) -> Flags:
        """Which of one class's coefficients and nuisance parameters are its own."""
        raise NotImplementedError

    def _component(self, process: Process) -> LikelihoodEstimator:
        """Give the estimator of one class."""
        raise NotImplementedError

    def _component_start(self, start: Floats) -> Floats:
        """Add starting nuisance parameters to one class's working coefficients."""
        raise NotImplementedError

    def _multipliers(self, kernel: Any, process: Process, params: Floats) -> tuple[Floats, Floats]:
        """Give the posterior mean and variance of what multiplies each row's rate in a class."""
        raise NotImplementedError

    def _index_for(self, k: int) -> ClassIndex:
        design = self._frame.design
        return ClassIndex(k, self._own, len(design.names), len(design.sides["membership"].names))

    @property
    def _index(self) -> ClassIndex:
        return self._index_for(self._k)

    @cached_property
    def _layout(self) -> Design:
        return class_layout(self._frame.design, self._index)

    def _mixture(self, process: Process, k: int, scaled: bool = True) -> MixtureEstimator:
        sample, design = process.frame.sample, self._frame.design
        predictors = design.side_matrix(
            "membership", sample.rows.take(sample.intervals.subjects.first)
        )
        scaling = (
            Scaling.of(design.side("membership"), predictors)
            if scaled
            else Scaling.none(predictors.shape[1])
        )
        component = self._component(process)
        return MixtureEstimator.of(
            component, self._index_for(k), scaling.apply(predictors), scaling.basis
        )

    def _estimator_on(self, process: Process) -> LikelihoodEstimator:
        return self._component(process) if self._k == 1 else self._mixture(process, self._k)

    @property
    def _curve(self) -> ClassCurve:
        return ClassCurve(self._rate, self._index)

    def _coefficient_sets(self, estimate: Estimate) -> Floats:
        return estimate.params[self._index.places[:, : len(self._frame.design.names)]]

    @suggests_keywords
    def fit(
        self,
        cov_type: str | None = None,
        one_step: bool = False,
        reps: int = 999,
        seed: Seed = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
        maxiter: int = Control.maxiter,
        tol: float = Control.tol,
        start_params: Any = None,
        n_starts: int = 10,
    ) -> ResultsWrapper:
        """Estimate the classes, their parameters and the covariance.

        Parameters
        ----------
        cov_type, one_step, reps, maxiter, tol
            As in `GEE.fit`.
        seed : int or numpy.random.Generator, optional
            Seed of the starts and of any bootstrap. Without one the starts are the same every time.
        n_jobs : int, optional
            Number of joblib workers for starts and resampling.
        progress : bool, optional
            Whether to show a progress bar. By default one appears after two seconds.
        start_params : array_like or Series, optional
            Starting values like the results' `params`, to be used in place of the usual starts.
        n_starts : int, default 10
            Number of starts for each number of classes above one.

        Returns
        -------
        Results
            The fit, with classes numbered from 0 in order of rising expected count.
        """
        check_whole("n_starts", n_starts, 1)
        check_limit("resamples", n_starts, "n_starts=", "Ask for fewer.")
        if start_params is not None and self._wanted == "auto":
            raise ValueError("start_params needs a number of classes, not k='auto'.")
        model = copy.copy(self)
        model._n_starts = int(n_starts)
        model._how = how = Replication(reps, seed, n_jobs, progress)
        return model._fit(CovarianceRequest(cov_type, one_step, how), maxiter, tol, start_params)

    def _search(self, start: Floats | None, control: Control) -> Estimate:
        process, component = self._process, self._component(self._process)
        own = (
            process.start
            if start is None or self._wanted != 1
            else process.coordinates.working(start)
        )
        single = component.fit(self._component_start(own), control)
        ladder = [Candidate(1, single, np.ones((component.n_subjects, 1)))]
        # A spline that dives makes the caller steady it and search again, so classes can wait.
        if self._wanted != 1 and not process.dives(single.params[~component.nuisance]):
            self._add_classes(ladder, component, start, control)
        size = self._frame.sample_size
        criteria = {candidate.k: candidate.criteria(size) for candidate in ladder}
        sound = ladder[:1] + [b for a, b in pairwise(ladder) if b.adds_to(a)]
        favourite = min(sound, key=lambda candidate: criteria[candidate.k]["bic"])
        chosen = favourite if self._wanted == "auto" else sound[-1]
        self._set_classes(chosen.k)
        self._search_record = {
            "criteria": criteria,
            "favourite": favourite.k,
            "identified": chosen.identified,
        }
        return chosen.estimate

    def _add_classes(
        self,
        ladder: list[Candidate],
        component: LikelihoodEstimator,
        start: Floats | None,
        control: Control,
    ) -> None:
        """Add a class at a time: up to the number wanted, or until BIC rises."""
        process, size, single = self._process, self._frame.sample_size, ladder[0].estimate
        sample, n_coefficients = self._frame.sample, len(self._frame.design.names)
        working = component.coordinates.working(single.params)
        observed = sample.intervals.subjects.sum(sample.counts)
        expected = sample.intervals.subjects.sum(process.mean.values(working[:n_coefficients]))
        search = ClassSearch(
            partial(self._mixture, process),
            lambda params: float(process.mean.values(params[:n_coefficients]).sum()),
            component.unstuck(working),
            describe_subjects(component, single, self._own),
            (observed + 0.5) / (expected + 0.5),
            control,
            self._how,
        )
        streams = Streams.from_seed(0 if self._how.seed is None else self._how.seed)
        auto = self._wanted == "auto"
        most = min(MOST_CLASSES, component.n_subjects // 2) if auto else int(self._wanted)
        while ladder[-1].k < most:
            last = ladder[-1].k + 1 == most
            if last and start is not None:
                estimator = self._mixture(process, most)
                nuisance = estimator.kernel.index.assemble(single.params)[len(start) :]
                given = estimator.unstuck(estimator.coordinates.working(np.append(start, nuisance)))
                ladder.append(search.finish(estimator, estimator.fit(given, control)))
                break
            # On the way to a given number of classes, the fits only supply starts and a comparison.
            n_starts = self._n_starts if auto or last else min(self._n_starts, 2)
            ladder.append(search.one_more(ladder[-1], n_starts, streams))
            bic = [candidate.criteria(size)["bic"] for candidate in ladder]
            if auto and (np.argmin(bic) < len(bic) - 1 or not ladder[-1].adds_to(ladder[-2])):
                break

    def _notes(self, estimate: Estimate) -> list[str]:
        sample, record, problems = self._frame.sample, self._search_record, []
        shares, predictors = self._curve.shares(
            estimate.params, sample.rows.take(sample.intervals.subjects.first)
        )
        slopes = [
            shares[:, g] @ self._index.share_slopes(shares, predictors, g) for g in range(self._k)
        ]
        record.update(
            shares=shares.mean(axis=0),
            share_slopes=np.array(slopes) / len(shares),
            share_noise=shares.var(axis=0) / len(shares),
        )
        if self._wanted not in ("auto", self._k):
            problems.append(
                f"The data do not hold {self._wanted} classes: some came out empty or alike. This "
                f"fit has {self._k}."
            )
        if record["favourite"] < self._k:
            problems.append(
                f"The data may hold fewer than {self._k} classes: BIC prefers {record['favourite']}. "
                "See `selection`, and do not take every class as real."
            )
        if not record["identified"]:
            problems.append(
                "The classes are not locally identifiable, as the information is singular. Standard "
                "errors cannot be trusted; use fewer classes, or more shared terms."
            )
        census = self._frame.census
        few = census.rows - census.events < 20 * census.subjects
        if self._k > 1 and self._frame.layout.integral == "horvitz_thompson" and few:
            problems.append(
                "With under 20 prompts for each subject, the Horvitz-Thompson estimate biases the "
                "classes badly. Use integral='waagepetersen'."
            )
        for message in problems:
            warn(message)
        found = record["criteria"][self._k]
        if found["n_best"] == 1 < found["n_starts"]:
            problems.append(
                "Only one start reached the best fit, so a better may exist. Raise n_starts."
            )
        return [*problems, *super()._notes(estimate)]

    def _class_facts(self) -> list[tuple[str, str]]:
        found = self._search_record["criteria"][self._k]
        facts = [("Classes", f"{self._k}" + ", chosen by BIC" * (self._wanted == "auto"))]
        if self._k > 1:
            starts = counted(found["n_starts"], "start")
            facts.append(
                ("Search", f"EM, then Newton; {found['n_best']} of {starts} reached the best fit")
            )
        return facts

    def _subjects(self, estimate: Estimate, sample: Sample) -> SubjectPosterior:
        """Give the means to find what is known of some subjects, as a function of the parameters."""
        size = len(self._frame.design.names)
        process = process_of(replace(self._frame, stored=sample), Scaling.none(size))
        for coefficients in self._coefficient_sets(estimate):
            process = process.refined_for(coefficients)
        kernel = self._mixture(process, self._k, scaled=False).kernel
        return SubjectPosterior(process, kernel, self._multipliers)

    def _class_state(self) -> dict[str, Any]:
        return {
            **self._rate_state(),
            "wanted": self._wanted,
            "k": self._k,
            "search": self._search_record,
        }

    def _restored(self, state: Mapping[str, Any]) -> Self:
        self._search_record = state["search"]
        self._set_classes(state["k"])
        return super()._restored(state)
