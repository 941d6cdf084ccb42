"""The efficient score: that of some parameters, net of the others that were estimated."""

import numpy as np

from panelcount.numerics.arrays import Flags, Floats


def efficient_score(
    information: Floats, estimated: Flags, cutoff: float = 1e-11, floor: float = 0.0
) -> tuple[Floats, Floats]:
    """Give the matrix that turns scores into efficient scores, and the efficient information.

    Of p parameters the first k are tested (t). `estimated`, of shape (p - k,), marks the nuisance
    parameters (n) among the rest, as opposed to those held or on a bound. With the `information`
    I (p, p) and any scores U (..., p)::

        U @ projection = U_t - U_n @ inv(I_nn) @ I_nt          projection: (p, k)
        efficient information = I_tt - I_tn @ inv(I_nn) @ I_nt             (k, k)

    The inverse leaves out directions that the data do not determine: those with an eigenvalue
    smaller than `floor`, or than `cutoff` times the largest. So columns should be of like size.
    """
    k = len(information) - len(estimated)
    nuisance, projection = k + np.flatnonzero(estimated), np.eye(len(information), k)
    values, vectors = np.linalg.eigh(information[np.ix_(nuisance, nuisance)])
    known = np.abs(values) > max(floor, cutoff * np.abs(values).max(initial=0.0))
    vectors = vectors[:, known]
    projection[nuisance] = -(vectors / values[known]) @ (vectors.T @ information[nuisance, :k])
    return projection, information[:k] @ projection
