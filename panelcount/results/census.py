"""The lines of a summary that say what data a model-free result rests on."""

from panelcount.errors import counted
from panelcount.formula.frame import Census


def census_facts(census: Census) -> list[tuple[str, str]]:
    """Say what was used and what was left out."""
    used = {"subject": census.subjects, "row": census.rows, "event": census.events}
    facts = [("Data", ", ".join(counted(size, noun) for noun, size in used.items()))]
    if census.dropped_rows or census.dropped_subjects:
        rows = counted(census.dropped_rows, "row")
        subjects = counted(census.dropped_subjects, "subject")
        facts.append(("Left out", f"{rows} with missing values; {subjects} with no usable row"))
    return facts
