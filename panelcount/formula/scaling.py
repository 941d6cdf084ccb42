"""Working coordinates for a design, and the check that its columns can be told apart."""

import numpy as np

from panelcount.errors import DataError, first_few
from panelcount.formula.design import Design
from panelcount.numerics.arrays import Flags, Floats


def covariate_columns(design: Design) -> Flags:
    """Mark the columns that belong to neither the intercept nor the baseline."""
    flags = np.zeros(len(design.names), dtype=bool)
    for term in design.terms:
        flags[term.columns] = not design.is_baseline(term)
    return flags


def constant_combination(design: Design, matrix: Floats) -> Floats:
    """Give the coefficients that add 1 to every row; zeros if no term's columns sum to 1."""
    combination = np.zeros(len(design.names))
    for term in design.terms:
        if np.abs(matrix[:, term.columns].sum(axis=1) - 1).max() < 1e-12:
            combination[term.columns] = 1
            break
    return combination


def standardizing_basis(matrix: Floats, constant: Floats) -> Floats:
    """Give the change of coordinates that puts every column on a range of about -1 to 1."""
    low, high = matrix.min(axis=0), matrix.max(axis=0)
    centre = np.where(constant.any() & (constant == 0), (low + high) / 2, 0.0)
    reach = np.maximum(high - centre, centre - low)
    # What varies only by rounding is constant, and must not be blown up into a column of noise.
    reach = np.where(reach > 1e-13 * np.abs(centre), reach, np.maximum(np.abs(centre), 1.0))
    return np.asarray((np.eye(len(constant)) - np.outer(constant, centre)) / reach)


def check_rank(design: Design, working: Floats, basis: Floats, n_times: int) -> None:
    """Name the terms of any columns that are linearly dependent; `working` is the matrix."""
    values, vectors = np.linalg.eigh(working.T @ working)
    null = vectors[:, values <= 1e-13 * values.max()]
    if not null.size:
        return
    null = np.where(np.abs(null) > 1e-5, null, 0.0)
    involved = (np.abs(basis @ null) > 1e-5 * (np.abs(basis) @ np.abs(null))).any(axis=1)
    terms = [term for term in design.terms if involved[term.columns].any()]
    names = first_few((term.name for term in terms), 10)
    if all(map(design.is_baseline, terms)) and any(map(design.in_time, terms)):
        where = "" if design.strata is None else f" in each level of {design.strata!r}"
        raise DataError(
            f"The data cannot determine every column of {names}: they have {n_times} distinct "
            f"times, and there must be enough between all knots{where}. Lower df, move the knots "
            "or remove a term in time."
        )
    raise DataError(
        f"The columns of these terms are collinear: {names}. Remove a term, or merge its levels."
    )
