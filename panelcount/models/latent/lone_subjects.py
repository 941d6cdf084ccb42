"""Coefficients of a class that rest on one subject.

A subject who alone fixes a coefficient is fitted exactly. Its score is then zero, so the sandwich
leaves out the very variance that matters, and no correction of it can put that back. With x_r the
class's own columns in row r, m_i their mean over the n_i rows of subject i, and c_i its weighted
chance of the class, the leverage is::

    h_i = c_i * n_i * m_i @ inverse(G) @ m_i        G = sum_i c_i * sum_r outer(x_r, x_r)
"""

import numpy as np

from panelcount.errors import first_few
from panelcount.formula.scaling import covariate_columns
from panelcount.frame.model_frame import ModelFrame
from panelcount.numerics.arrays import Floats, weighted_product
from panelcount.numerics.likelihoods.mixture import ClassIndex

_ALONE = 0.9  # a leverage
_MOVED = 0.05  # the subject's share of a coefficient's variance


def lone_subjects(
    frame: ModelFrame, index: ClassIndex, names: list[str], posterior: Floats
) -> list[str]:
    """Name the intercepts and covariates of each class that one subject decides.

    `names` are those of all coefficients, and `posterior` is (n, k).
    """
    design, intervals = frame.design, frame.data.intervals
    plain = covariate_columns(design) & ~design.columns_where(design.is_spline)
    plain[0] = True  # Every class has an intercept.
    columns = np.flatnonzero(plain & index.own[: len(plain)])
    if not columns.size:
        return []
    matrix = design.matrix(frame.data.rows, intervals.stop)[0][:, columns]
    matrix = matrix / np.maximum(np.abs(matrix).max(axis=0), 1e-300)
    sizes = np.bincount(intervals.subjects.owner)
    means, messages = intervals.subjects.sum(matrix) / sizes[:, None], []
    for number, chances in enumerate(posterior.T * frame.units.weights()):
        gram = weighted_product(matrix, chances[intervals.subjects.owner], matrix)
        if not np.isfinite(gram).all():
            continue
        inverse = np.linalg.pinv(gram, hermitian=True)
        pulls, mass = means @ inverse, (chances * sizes)[:, None]
        alone = np.sum(mass * pulls * means, axis=1) > _ALONE
        moved = (mass * pulls**2 > _MOVED * np.diag(inverse))[alone].any(axis=0)
        if moved.any():
            listed = first_few([names[i] for i in index.places[number, columns[moved]]])
            messages.append(
                f"In class {number}, a single subject decides {listed} (subject "
                f"{first_few(intervals.ids[alone])}). One subject cannot show how subjects differ, "
                "so the standard errors may be far too small. Use fewer classes, or in mixture() "
                "give them a common effect with shared=."
            )
    return messages
