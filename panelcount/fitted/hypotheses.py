"""Wald tests of whole terms, and the contrasts between a factor's levels."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
import patsy
from numpy.typing import ArrayLike
from scipy import stats

from panelcount.errors import suggestion
from panelcount.fitted.fit import Fit
from panelcount.formula.terms import Term
from panelcount.numerics.arrays import Floats
from panelcount.numerics.information import invert

Hypotheses = str | Sequence[str] | Mapping[str, float] | ArrayLike | tuple[ArrayLike, ArrayLike]


def constraints(fit: Fit, hypotheses: Hypotheses) -> tuple[Floats, Floats]:
    """Read hypotheses in any form that statsmodels takes, whichever formula engine it is set to."""
    parsed = patsy.DesignInfo(fit.coefficients.names).linear_constraint(hypotheses)
    return parsed.coefs, parsed.constants


def term_rows(fit: Fit, term: Term) -> Floats:
    """Give the constraint matrix that sets all of a term's coefficients to zero."""
    return np.eye(len(fit.params))[term.columns]


def single_tests(fit: Fit, method: str) -> tuple[Floats, Floats, Floats]:
    """Give each coefficient's standard error, its ratio to that, and the p-value."""
    errors, df = fit.errors_and_df(np.eye(len(fit.params)), method)
    with np.errstate(all="ignore"):
        ratios = fit.params / errors
    return errors, ratios, 2 * stats.t.sf(np.abs(ratios), df)


def joint_test(fit: Fit, matrix: Floats, values: Floats | float = 0.0) -> tuple[float, int]:
    """Test ``R @ params = values`` for a `matrix` R (q, p); NaN if the covariance V cannot tell.

    With d the difference of the two sides, gives ``d @ inverse(R @ V @ R.T) @ d`` and its degrees of
    freedom. A V from G units has a rank below G.
    """
    covariance = matrix @ fit.matrix @ matrix.T
    by_unit = fit.covariance.kind not in ("naive", "none")
    too_few = by_unit and np.linalg.matrix_rank(matrix) >= len(fit.frame.units)
    if too_few or not np.isfinite(fit.errors(matrix)).all():
        return np.nan, len(matrix)
    inverse, unknown = invert(covariance, cutoff=1e-10)
    effects = matrix @ fit.params - np.ravel(values)
    return float(effects @ inverse @ effects), len(matrix) - unknown.shape[1]


@dataclass(frozen=True)
class WaldTest:
    """A chi-square `statistic` on `df` degrees of freedom, or an F if `df_denom` is finite."""

    statistic: float
    df: int
    df_denom: float = np.inf

    @property
    def pvalue(self) -> float:
        """The chance of a larger statistic under the hypothesis."""
        if self.df_denom == np.inf:
            return float(stats.chi2.sf(self.statistic, self.df))
        return float(stats.f.sf(self.statistic, self.df, self.df_denom))


def wald(fit: Fit, matrix: Floats, values: Floats | float = 0.0) -> WaldTest:
    """Test ``R @ params = values`` for a `matrix` R (q, p), under the fit's covariance."""
    return WaldTest(*joint_test(fit, matrix, values))


def pairwise(fit: Fit, name: str) -> tuple[list[str], Floats, Floats]:
    """Give labels and contrasts for each pair of a factor's levels, and the factor's coding."""
    design = fit.coefficients
    choices = {
        term.name: term
        for term in design.terms
        if len(term.factors) == 1 and design.factors[term.factors[0]].levels
    }
    if name not in choices:
        raise ValueError(f"{name!r} is not a categorical main effect.{suggestion(name, choices)}")
    term, (factor,) = choices[name], choices[name].factors
    levels = design.factors[factor].levels or []
    coded = np.zeros((len(levels), len(fit.params)))
    coded[:, term.columns] = term.build({factor: np.arange(len(levels))}, len(levels))
    pairs = list(combinations(range(len(levels)), 2))
    labels = [f"{levels[second]}-{levels[first]}" for first, second in pairs]
    contrasts = np.array([coded[second] - coded[first] for first, second in pairs])
    return labels, contrasts, coded[:, term.columns]
