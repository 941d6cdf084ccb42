"""The lines of a summary that say what data a result rests on."""

from panelcount.errors import counted
from panelcount.frame.specification import SampleSizes


def size_facts(sizes: SampleSizes) -> list[tuple[str, str]]:
    """Say what was used and what was left out."""
    used = {
        "subject": sizes.individuals or sizes.subjects,
        "row": sizes.rows,
        "event": sizes.events,
    }
    facts = [("Data", ", ".join(counted(size, noun) for noun, size in used.items()))]
    design = [counted(sizes.clusters, "cluster")] if sizes.clusters else []
    if design := design + ["sampling weights"] * sizes.weighted:
        facts.append(("Design", ", ".join(design)))
    dropped = []
    if sizes.zero_weights:
        dropped.append(f"{counted(sizes.zero_weights, 'subject')} of weight 0")
    if sizes.dropped_rows:
        dropped.append(f"{counted(sizes.dropped_rows, 'row')} with missing values")
    if sizes.dropped_subjects:
        dropped.append(f"{counted(sizes.dropped_subjects, 'subject')} with no usable row")
    return [*facts, ("Dropped", "; ".join(dropped))] if dropped else facts
