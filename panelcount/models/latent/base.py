"""What the models with hidden classes share: their estimator, their search and their notes."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property, partial
from itertools import pairwise
from typing import Any, Self

import numpy as np

from panelcount.api.base import Labels
from panelcount.arguments import Seed, check_whole, suggests_keywords
from panelcount.errors import DataError, counted, warn
from panelcount.formula.design import Design
from panelcount.formula.scaling import Scaling, check_rank
from panelcount.frame.model_data import ModelData
from panelcount.frame.model_frame import ModelFrame
from panelcount.inference.covariance import CovarianceRequest
from panelcount.inference.parallel import Streams
from panelcount.inference.replication import Replication
from panelcount.limits import check_limit
from panelcount.models.latent.coefficients import class_coefficients
from panelcount.models.latent.curve import ClassCurve
from panelcount.models.latent.posterior import SubjectPosterior
from panelcount.models.latent.search import MOST_CLASSES, Candidate, ClassSearch
from panelcount.models.rate.base import RateModel
from panelcount.models.rate.process import Process
from panelcount.models.rate.sampled import process_of
from panelcount.numerics.arrays import Flags, Floats
from panelcount.numerics.estimators.class_starts import describe_subjects
from panelcount.numerics.estimators.em import MixtureEstimator
from panelcount.numerics.estimators.estimate import Estimate
from panelcount.numerics.estimators.penalized_likelihood import LikelihoodEstimator
from panelcount.numerics.likelihoods.mixture import ClassIndex
from panelcount.numerics.solver import Control
from panelcount.results.base import ResultsWrapper


def check_classes(k: Any, frame: ModelFrame) -> None:
    """Require "auto", or a number of classes that the subjects can fill."""
    if isinstance(k, str) and k == "auto":
        return
    check_whole("k, unless 'auto',", k, 1)
    if k > frame.sizes.subjects:
        raise DataError(f"k={k} is more classes than there are subjects, {frame.sizes.subjects}.")
    if k > MOST_CLASSES:
        raise DataError(f"k={k} is past the limit of {MOST_CLASSES} classes.")
    check_limit("design columns", k * len(frame.design.names), f"k={k}", "Use fewer terms.")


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
        for name in ("_estimator", "_coefficients"):
            self.__dict__.pop(name, None)
        self.data = Labels(self._frame.response.code, self._coefficients.names)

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

    def _multipliers(self, loglik: Any, process: Process, params: Floats) -> tuple[Floats, Floats]:
        """Give the posterior mean and variance of what multiplies each row's rate in a class."""
        raise NotImplementedError

    def _index_for(self, k: int) -> ClassIndex:
        design = self._frame.design
        return ClassIndex(
            k, self._own, len(design.names), len(design.auxiliaries["membership"].names)
        )

    @property
    def _index(self) -> ClassIndex:
        return self._index_for(self._k)

    @cached_property
    def _coefficients(self) -> Design:
        return class_coefficients(self._frame.design, self._index)

    def _mixture(self, process: Process, k: int, scaled: bool = True) -> MixtureEstimator:
        data, design = process.frame.data, self._frame.design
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
        if self._wanted != 1 and not process.spline_diverges(single.params[~component.nuisance]):
            self._add_classes(ladder, component, start, control)
        size = self._frame.bic_size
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
        process, size, single = self._process, self._frame.bic_size, ladder[0].estimate
        data, n_coefficients = self._frame.data, len(self._frame.design.names)
        working = component.coordinates.working(single.params)
        observed = data.intervals.subjects.sum(data.counts)
        expected = data.intervals.subjects.sum(process.mean.values(working[:n_coefficients]))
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
                nuisance = estimator.loglik.index.assemble(single.params)[len(start) :]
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
        data, record, problems = self._frame.data, self._search_record, []
        shares, predictors = self._curve.shares(
            estimate.params, data.rows.take(data.intervals.subjects.first)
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
        sizes = self._frame.sizes
        few = sizes.rows - sizes.events < 20 * sizes.subjects
        if self._k > 1 and self._frame.roles.integral == "horvitz_thompson" and few:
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

    def _subjects(self, estimate: Estimate, data: ModelData) -> SubjectPosterior:
        """Give the means to find what is known of some subjects, as a function of the parameters."""
        size = len(self._frame.design.names)
        process = process_of(replace(self._frame, stored=data), Scaling.none(size))
        for coefficients in self._coefficient_sets(estimate):
            process = process.refined_for(coefficients)
        loglik = self._mixture(process, self._k, scaled=False).loglik
        return SubjectPosterior(process, loglik, self._multipliers)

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
