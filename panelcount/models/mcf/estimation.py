"""Groups' mean cumulative functions from exact times or panel counts, and their comparison."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from panelcount.data.intervals import checked_spells
from panelcount.errors import counted, first_few, warn
from panelcount.frame.grouping import Grouping
from panelcount.frame.model_frame import ModelData, ModelFrame
from panelcount.inference.replication import Replication
from panelcount.models.mcf.curves import Group, ResampledCurve, StepCurve
from panelcount.numerics.arrays import Flags, Floats, Ints
from panelcount.numerics.estimators.nelson_aalen import RiskSets, compare
from panelcount.numerics.estimators.panel_mean import PanelCounts, Polyline
from panelcount.numerics.follow_up import covering, distinct_times
from panelcount.numerics.information import invert
from panelcount.numerics.segments import Segments
from panelcount.reporting.hypothesis_test import HypothesisTest

ESTIMATORS = {"isotonic": "isotonic regression", "ml": "maximum Poisson likelihood"}
_FEW_SUBJECTS = 10
_MOST_COMPARED = 1000


@dataclass(frozen=True)
class Estimates:
    """The groups' curves, and contrasts between them whose mean is zero if they do not differ."""

    groups: list[Group]
    contrasts: Floats
    covariance: Floats
    estimator: str
    errors: str
    comparison: str
    notes: list[str]

    def test(self, facts: list[tuple[str, str]], notes: list[str]) -> HypothesisTest | None:
        """Give the Wald test ``contrasts @ pinv(covariance) @ contrasts``, on the rank's df.

        The shapes are (groups - 1,) and (groups - 1, groups - 1). With a rank of 0 there is none.
        """
        # A variance that is only rounding error must not pass for a small one.
        real = np.diag(self.covariance) > 1e-20 * (1 + self.contrasts**2)
        inverse, left_out = invert(self.covariance * real * real[:, None], cutoff=1e-10)
        if (df := len(self.contrasts) - left_out.shape[1]) == 0:
            return None
        statistic = float(self.contrasts @ inverse @ self.contrasts)
        pvalue, facts = float(stats.chi2.sf(statistic, df)), [*facts, ("Compares", self.comparison)]
        title = "Test of equal mean cumulative functions"
        return HypothesisTest(statistic, pvalue, float(df), title, facts, [], notes)


def _runs(subject: Ints) -> Segments:
    return Segments(np.unique(subject, return_inverse=True)[1])


def _members(member: Ints) -> list[Flags]:
    return [member == group for group in range(member.max() + 1)]


def _groups(
    data: ModelData, grouping: Grouping, curves: Sequence[StepCurve | ResampledCurve]
) -> list[Group]:
    sizes = np.bincount(grouping.member[data.intervals.subjects.first]).tolist()
    events = np.bincount(grouping.member, data.counts).astype(int).tolist()
    parts = zip(grouping.levels, grouping.labels, sizes, events, curves, strict=True)
    return [Group(*part) for part in parts]


def from_times(data: ModelData, grouping: Grouping) -> Estimates:
    """Give each group's Nelson-Aalen estimate; contrasts are its observed less expected events."""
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
    groups, contrasts = _groups(data, grouping, curves), (excess[1:], covariance[1:, 1:])
    return Estimates(groups, *contrasts, "Nelson-Aalen", errors, comparison, [])


def from_counts(
    data: ModelData, grouping: Grouping, method: str | None, replication: Replication
) -> Estimates:
    """Give each group's curve and its bootstrap; contrasts are differences in mean height."""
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
    groups, contrasts = _groups(data, grouping, curves), _height_contrasts(curves, intervals.stop)
    return Estimates(groups, *contrasts, ESTIMATORS[method], errors, comparison, notes)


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


def cautions(members: Sequence[Group], frame: ModelFrame, grouping: Grouping) -> list[str]:
    """Note small groups, those with no events, and times at which nobody is observed."""
    notes, intervals, exact = [], frame.data.intervals, frame.observation.has_history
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
