"""The lines of a summary that say what data a result rests on."""

from panelcount.errors import counted
from panelcount.frame.specification import SampleSizes


def size_facts(sizes: SampleSizes) -> list[tuple[str, str]]:
    """Say what was used and what was left out."""
    used = {"subject": sizes.subjects, "row": sizes.rows, "event": sizes.events}
    facts = [("Data", ", ".join(counted(size, noun) for noun, size in used.items()))]
    dropped = []
    if sizes.dropped_rows:
        dropped.append(f"{counted(sizes.dropped_rows, 'row')} with missing values")
    if sizes.dropped_subjects:
        dropped.append(f"{counted(sizes.dropped_subjects, 'subject')} with no usable row")
    return [*facts, ("Dropped", "; ".join(dropped))] if dropped else facts
