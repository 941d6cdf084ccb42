"""The simulation designs of Hua and Zhang (2012), section 4.1."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from panelcount.arguments import Seed, suggests_keywords
from panelcount.limits import check_limit
from panelcount.numerics.arrays import Floats
from panelcount.simulate.panels import panel
from panelcount.simulate.subjects import log_rate_ratio

_EFFECTS = {"z1": -1.0, "z2": 0.5, "z3": 1.5}
_SCHEDULE = np.arange(2.0, 13.0, 2.0)
_COVARIATES = {
    "z1": lambda rng, n: rng.uniform(size=n),
    "z2": lambda rng, n: rng.normal(size=n),
    "z3": lambda rng, n: rng.integers(2, size=n),
}
_FRAILTIES: dict[int, dict[str, Any]] = {
    1: {"frailty": "gamma", "dispersion": 2.0},
    2: {"frailty": lambda rng, n: rng.choice([0.6, 1.0, 1.4], size=n, p=[0.25, 0.5, 0.25])},
    3: {},
    # A negative binomial total of size r, spread over time at random, is a Poisson process with a
    # gamma frailty of variance 1 / r.
    4: {"frailty": "gamma", "dispersion": lambda z: np.exp(-log_rate_ratio(z, _EFFECTS)) / 20},
}


@suggests_keywords
def hua_zhang(scenario: int = 1, n_subjects: int = 100, seed: Seed = None) -> pd.DataFrame:
    r"""Simulate one of the four scenarios of Hua and Zhang (2012).

    The mean is :math:`2 \sqrt{t} \exp(-z_1 + 0.5 z_2 + 1.5 z_3)`, for uniform, standard normal and
    fair 0/1 covariates. Six visits are normal around times 2, 4, ..., 12 with variance 1/3, and one
    at time T takes place with probability :math:`1 / (1 + e^{T - 10})`.

    Parameters
    ----------
    scenario : {1, 2, 3, 4}, default 1
        1: a gamma frailty of variance 2. 2: a frailty of 0.6, 1 or 1.4. 3: a Poisson process.
        4: a negative binomial process, whose overdispersion depends on the covariates.
    n_subjects : int, default 100
        Number of subjects.
    seed : int or numpy.random.Generator, optional
        Seed of all draws.

    Returns
    -------
    DataFrame
        Columns ``id``, ``t``, ``N``, ``z1``, ``z2`` and ``z3``, with ``attrs["simulated"]`` true.
    """
    if scenario not in _FRAILTIES:
        raise ValueError(f"scenario must be 1, 2, 3 or 4, not {scenario!r}.")
    data = panel(
        n_subjects,
        lambda t: 2 * np.sqrt(t),
        _visits,
        covariates=_COVARIATES,
        effects=_EFFECTS,
        seed=seed,
        **_FRAILTIES[scenario],
    )
    data.attrs["source"] = f"Simulated: scenario {scenario} of Hua and Zhang (2012)."
    return data


def _visits(rng: np.random.Generator, n_subjects: int) -> Floats:
    """Draw visit times; one that falls before the previous draw, or before 0, does not happen."""
    check_limit("simulated rows", n_subjects * len(_SCHEDULE), "n_subjects", "Simulate in parts.")
    times = rng.normal(_SCHEDULE, np.sqrt(1 / 3), size=(n_subjects, len(_SCHEDULE)))
    in_order = (np.diff(times, axis=1, prepend=0) > 0) & (times > 0)
    attended = rng.uniform(size=times.shape) < special.expit(10 - times)
    return np.where(in_order & attended, times, np.nan)
