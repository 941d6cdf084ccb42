"""Nonparametric mean cumulative functions, for exact times and for panel counts."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Unpack

import numpy as np
from scipy import stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from panelcount.arguments import (
    DataArguments,
    Seed,
    check_choice,
    with_data_arguments,
)
from panelcount.data.intervals import Intervals
from panelcount.data.spells import checked_spells
from panelcount.errors import DataError, counted, first_few, warn
from panelcount.frame.grouping import Grouping, find_groups
from panelcount.frame.model_frame import ModelData, build_frame
from panelcount.inference.replication import Replication
from panelcount.models.mcf.curves import ResampledCurve, StepCurve
from panelcount.numerics.arrays import Flags, Floats, Ints
from panelcount.numerics.estimators.nelson_aalen import RiskSets, compare
from panelcount.numerics.estimators.panel_mean import PanelCounts, Polyline
from panelcount.numerics.follow_up import covering, distinct_times
from panelcount.numerics.information import invert
from panelcount.numerics.segments import Segments
from panelcount.reporting.hypothesis_test import HypothesisTest
from panelcount.reporting.sample_sizes import size_facts
from panelcount.results.mcf import Group, MCFResults

_ESTIMATORS = {"isotonic": "isotonic regression", "ml": "maximum Poisson likelihood"}
_FEW_SUBJECTS = 10
_MOST_COMPARED = 1000


@dataclass(frozen=True)
class _Estimates:
    """The groups' curves, and contrasts between them whose mean is zero if they do not differ."""

    curves: Sequence[StepCurve | ResampledCurve]
    contrasts: Floats
    covariance: Floats
    estimator: str
    errors: str
    comparison: str
    notes: list[str]


@with_data_arguments
def mcf(
    formula: str,
    data: Any,
    observed: str | None = None,
    *,
    method: str | None = None,
    reps: int = 999,
    seed: Seed = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    **arguments: Unpack[DataArguments],
) -> MCFResults:
    r"""Estimate the mean number of events by each time, with no model for its shape.

    For exact times it is the Nelson-Aalen sum :math:`\sum_{s \le t} dN(s) / Y(s)` of events over
    subjects at risk, with the robust variance of Lawless and Nadeau (1995). For panel counts it is
    estimated at the visit times and joined by straight lines, with a bootstrap of subjects.

    Parameters
    ----------
    formula : str
        ``"event ~ 1"``, or ``"event ~ treat"`` for a curve for each combination of the variables.
    data : DataFrame, Polars or Arrow table, or dict of columns
        One row for each visit, or for each event and end of follow-up. It is never changed.
    observed : {"panel", "exact"}, optional
        Whether the response counts events since the previous row, or at the row's own time. By
        default "panel", with an error if the table looks like a list of events.
    method : {"isotonic", "ml"}, optional
        For panel counts: isotonic regression of running totals, or maximum Poisson likelihood. By
        default the first, unless gaps or late entry call for the second.
    reps : int, default 999
        Number of bootstrap resamples, for panel counts.
    seed : int or numpy.random.Generator, optional
        Seed of the bootstrap. It gives the same resamples at any `n_jobs`.
    n_jobs : int, optional
        Number of joblib workers for the bootstrap; -1 is one for each core.
    progress : bool, optional
        Whether to show a progress bar. By default one appears after two seconds.
    {data_arguments}

    Returns
    -------
    MCFResults
        With ``at(times)``, ``summary()``, ``plot()``, and the groups' comparison as ``test``.

    Examples
    --------
    >>> import panelcount as pcm
    >>> res = pcm.mcf("event ~ treat", pcm.datasets.load_cgd(), observed="exact")
    >>> round(res.test.statistic, 3)
    11.423
    """
    check_choice("observed", observed, ("panel", "exact", None))
    check_choice("method", method, (*_ESTIMATORS, None))
    if observed == "exact" and method is not None:
        raise ValueError("method= is for panel counts; exact times get the Nelson-Aalen estimate.")
    replication = Replication(reps, seed, n_jobs, progress)
    frame = build_frame(formula, data, observed=observed or "panel", **arguments)
    model_data, grouping = frame.data, find_groups(frame)
    if observed is None:
        _refuse_event_list(model_data)
    facts = [("Formula", formula), *size_facts(frame.sizes)]
    if observed == "exact":
        found = _from_times(model_data, grouping)
    else:
        found = _from_counts(model_data, grouping, method, replication)
        facts.append(("Response", "running totals" if frame.sizes.cumulative else "new events"))
    sizes = np.bincount(grouping.member[model_data.intervals.subjects.first]).tolist()
    events = np.bincount(grouping.member, model_data.counts).astype(int).tolist()
    parts = zip(grouping.levels, grouping.labels, sizes, events, found.curves, strict=True)
    members = [Group(*part) for part in parts]
    notes = found.notes + _cautions(members, model_data.intervals, grouping, observed == "exact")
    test = _wald_test(found, facts, notes)
    if test is None and len(members) > 1:
        notes.append("The groups are not compared: they share too little follow-up or variation.")
    facts = [*facts, ("Estimator", found.estimator), ("Errors", found.errors)]
    return MCFResults(test, members, grouping.names, frame.roles.time, facts, notes)


def _refuse_event_list(data: ModelData) -> None:
    inner = np.delete(data.counts, data.intervals.subjects.last)
    if len(inner) >= 5 and (inner == 1).all():
        raise DataError(
            "Every row but a subject's last holds one event, as in a list of event times. Pass "
            "observed='exact' if that is what they are, or observed='panel' if they are visits."
        )


def _runs(subject: Ints) -> Segments:
    return Segments(np.unique(subject, return_inverse=True)[1])


def _members(member: Ints) -> list[Flags]:
    return [member == group for group in range(member.max() + 1)]


def _from_times(data: ModelData, grouping: Grouping) -> _Estimates:
    intervals = data.intervals
    times, (start, stop) = distinct_times(intervals.start, intervals.stop)
    checked_spells(intervals, start, stop, data.counts)
    tied = start == stop
    counts = np.add.reduceat(data.counts, np.flatnonzero(~tied))
    subject, start, stop = intervals.subject[~tied], start[~tied], stop[~tied]
    sets = [
        RiskSets(_runs(subject[rows]), start[rows], stop[rows], counts[rows], len(times))
        for rows in _members(grouping.member[~tied])
    ]
    curves = []
    for group in sets:
        shown = np.union1d(np.flatnonzero(group.events), [group.start.min(), group.stop.max()])
        values = np.cumsum(group.jumps)
        curves.append(StepCurve(times[shown], values[shown], group.variance()[shown]))
    excess, covariance = compare(sets)
    comparison = "observed less expected events, with a robust variance (Cook, Lawless and Nadeau)"
    errors = "robust (Lawless and Nadeau); limits symmetric on the log scale"
    return _Estimates(
        curves, excess[1:], covariance[1:, 1:], "Nelson-Aalen", errors, comparison, []
    )


def _from_counts(
    data: ModelData, grouping: Grouping, method: str | None, replication: Replication
) -> _Estimates:
    intervals = data.intervals
    broken = intervals.start > intervals.subjects.previous(intervals.stop, intervals.start.min())
    intervals.reject(
        broken & (method == "isotonic"),
        "method='isotonic' needs running totals, which a gap or late entry leaves unknown",
        "Use method='ml'.",
    )
    method = method or ("ml" if broken.any() else "isotonic")
    panels = []
    for rows in _members(grouping.member):
        times, place = np.unique([intervals.start[rows], intervals.stop[rows]], return_inverse=True)
        first, beyond = place.reshape(2, -1)
        subjects = _runs(intervals.subject[rows])
        panels.append(PanelCounts(subjects, times, first, beyond, data.counts[rows]))
    fits, notes = _fit_panels(panels, method, None), []
    draws = replication.run(partial(_fit_panels, panels, method), "bootstrap")
    if not all(fit.converged for fit in fits):
        notes.append("The likelihood's maximum was not reached, so the curves are approximate.")
    good = [draw for draw in draws if all(fit.converged for fit in draw)]
    if len(good) < len(draws):
        notes.append(f"Left out: {counted(len(draws) - len(good), 'resample')} not converged.")
    for note in notes:
        warn(note, ConvergenceWarning)
    curves = [
        ResampledCurve(panel.times, fit, [draw[k] for draw in good if len(panel.subjects) > 1])
        for k, (panel, fit) in enumerate(zip(panels, fits, strict=True))
    ]
    errors = f"bootstrap of subjects, {counted(len(good), 'resample')}; percentile limits"
    comparison = "the curves' mean heights over the visits in shared follow-up, by the bootstrap"
    contrasts, covariance = _height_contrasts(curves, intervals.stop)
    return _Estimates(curves, contrasts, covariance, _ESTIMATORS[method], errors, comparison, notes)


def _fit_panels(
    panels: Sequence[PanelCounts], method: str, rng: np.random.Generator | None
) -> list[Polyline]:
    """Fit each group: as it is, or, given a generator, a resample of its subjects."""
    fits = []
    for panel in panels:
        size = len(panel.subjects)
        drawn = np.arange(size) if rng is None else rng.integers(size, size=size)
        weights = np.bincount(drawn, minlength=size).astype(float)
        fits.append(panel.isotonic(weights) if method == "isotonic" else panel.likelihood(weights))
    return fits


def _height_contrasts(curves: Sequence[ResampledCurve], visits: Floats) -> tuple[Floats, Floats]:
    """Compare the curves' mean growth from the start of shared follow-up to the visits in it."""
    begin, end = max(c.times[0] for c in curves), min(c.times[-1] for c in curves)
    times = np.sort(visits[(visits > begin) & (visits <= end)])
    if len(curves) == 1 or not len(times) or min(len(c.replicates) for c in curves) < 2:
        return np.zeros(0), np.zeros((0, 0))
    if len(times) > _MOST_COMPARED:
        times = np.quantile(times, (np.arange(_MOST_COMPARED) + 0.5) / _MOST_COMPARED)

    def height(line: Polyline) -> float:
        return float(np.mean(line(times) - line(np.array([begin]))))

    heights = np.array([height(curve.estimate) for curve in curves])
    variances = np.array([np.var([height(r) for r in c.replicates], ddof=1) for c in curves])
    return heights[1:] - heights[0], np.diag(variances[1:]) + variances[0]


def _wald_test(
    found: _Estimates, facts: list[tuple[str, str]], notes: list[str]
) -> HypothesisTest | None:
    # A variance that is only rounding error must not pass for a small one.
    real = np.diag(found.covariance) > 1e-20 * (1 + found.contrasts**2)
    inverse, left_out = invert(found.covariance * real * real[:, None], cutoff=1e-10)
    if (df := len(found.contrasts) - left_out.shape[1]) == 0:
        return None
    statistic = float(found.contrasts @ inverse @ found.contrasts)
    pvalue, title = float(stats.chi2.sf(statistic, df)), "Test of equal mean cumulative functions"
    facts = [*facts, ("Compares", found.comparison)]
    return HypothesisTest(statistic, pvalue, float(df), title, facts, [], notes)


def _cautions(
    members: Sequence[Group], intervals: Intervals, grouping: Grouping, exact: bool
) -> list[str]:
    notes = []
    if alone := [group.label for group in members if group.subjects == 1]:
        outcome = "errors assume a Poisson process" if exact else "there are no errors or limits"
        notes.append(f"With one subject ({first_few(alone)}), {outcome}.")
    if few := [group.label for group in members if 1 < group.subjects < _FEW_SUBJECTS]:
        notes.append(f"With under {_FEW_SUBJECTS} subjects ({first_few(few)}), errors run small.")
    if empty := [group.label for group in members if group.events == 0]:
        notes.append(f"With no events ({first_few(empty)}), an error of 0 is no sign of certainty.")
        warn(notes[-1])
    for group, rows in zip(members, _members(grouping.member), strict=True):
        times, (start, stop) = distinct_times(intervals.start[rows], intervals.stop[rows])
        unseen = np.flatnonzero(covering(start, stop, np.ones(len(stop)), len(times) - 1) == 0)
        spans = [f"0 to {times[0]:.6g}"] * bool(times[0] > 0)
        spans += [f"{times[k]:.6g} to {times[k + 1]:.6g}" for k in unseen[:6]]
        if spans:
            notes.append(
                f"{group.label}: nobody is observed from {first_few(spans)}, so the curve leaves "
                "out any events there."
            )
    return notes
