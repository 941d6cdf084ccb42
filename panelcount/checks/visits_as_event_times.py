"""Counts between visits, given to a model or test that takes only exact times."""

from panelcount.checks.evidence import Evidence


def visits_as_event_times(evidence: Evidence) -> str | None:
    """Notice that many of the rows with events have several."""
    if evidence.stated or not evidence.roles.observation.has_history:
        return None
    response, counts = evidence.formula.response.code, evidence.row_counts
    several, rows = int((counts > 1).sum()), int((counts > 0).sum())
    if several < 5 or several < 0.2 * rows:
        return None
    return (
        f"The response {response!r} is above 1 in {several:,} of the {rows:,} rows with events, "
        "like counts between visits. All of a row's events are taken to happen at its own time. For "
        "counts between visits, use gee() or nhpp(). If they are tied events, pass confirm='counts'."
    )
