"""The lines of a summary that say what data a result rests on."""

from panelcount.errors import counted
from panelcount.formula.plan import Census


def census_facts(census: Census) -> list[tuple[str, str]]:
    """Say what was used and what was left out."""
    used = {"subject": census.subjects, "row": census.rows, "event": census.events}
    facts = [("Data", ", ".join(counted(size, noun) for noun, size in used.items()))]
    dropped = [f"{counted(census.dropped_rows, 'row')} with missing values"] * bool(
        census.dropped_rows
    )
    if census.dropped_subjects:
        dropped.append(f"{counted(census.dropped_subjects, 'subject')} with no usable row")
    return [*facts, ("Dropped", "; ".join(dropped))] if dropped else facts
