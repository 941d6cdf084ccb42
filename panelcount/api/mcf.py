"""Nonparametric mean cumulative functions, for exact times and for panel counts."""

from typing import Unpack

import numpy as np

from panelcount.arguments import DataArguments, Seed, TableLike, check_choice, with_data_arguments
from panelcount.errors import DataError
from panelcount.frame.grouping import find_groups
from panelcount.frame.model_frame import ModelData, build_frame
from panelcount.inference.replication import Replication
from panelcount.models.mcf import estimation
from panelcount.reporting.sample_sizes import size_facts
from panelcount.results.mcf import MCFResults


@with_data_arguments
def mcf(
    formula: str,
    data: TableLike,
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
    check_choice("method", method, (*estimation.ESTIMATORS, None))
    if observed == "exact" and method is not None:
        raise ValueError("method= is for panel counts; exact times get the Nelson-Aalen estimate.")
    replication = Replication(reps, seed, n_jobs, progress)
    frame = build_frame(formula, data, observed=observed or "panel", **arguments)
    grouping, facts = find_groups(frame), [("Formula", formula), *size_facts(frame.sizes)]
    if observed is None:
        _refuse_event_list(frame.data)
    if frame.observation.has_history:
        found = estimation.from_times(frame.data, grouping)
    else:
        found = estimation.from_counts(frame.data, grouping, method, replication)
        facts.append(("Response", "running totals" if frame.sizes.cumulative else "new events"))
    notes = found.notes + estimation.cautions(found.groups, frame, grouping)
    test = found.test(facts, notes)
    if test is None and len(found.groups) > 1:
        notes.append("The groups are not compared: they share too little follow-up or variation.")
    facts = [*facts, ("Estimator", found.estimator), ("Errors", found.errors)]
    return MCFResults(test, found.groups, grouping.names, frame.roles.time, facts, notes)


def _refuse_event_list(data: ModelData) -> None:
    inner = np.delete(data.counts, data.intervals.subjects.last)
    if len(inner) >= 5 and (inner == 1).all():
        raise DataError(
            "Every row but a subject's last holds one event, as in a list of event times. Pass "
            "observed='exact' if that is what they are, or observed='panel' if they are visits."
        )
