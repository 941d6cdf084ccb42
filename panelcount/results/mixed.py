"""The results of `mixed`."""

from dataclasses import dataclass
from itertools import combinations
from typing import Any, cast

import numpy as np
import pandas as pd

from panelcount.arguments import suggests_keywords
from panelcount.fitted import frailty
from panelcount.models.latent.mixed import MixedModel
from panelcount.numerics.arrays import Floats
from panelcount.numerics.frailty.families import Reported
from panelcount.numerics.likelihoods.laplace import LaplaceLikelihood, triangle
from panelcount.results.latent import ClassResults


@dataclass(frozen=True)
class _Components:
    """Variances and correlations as functions of the Cholesky factor of the scaled effects."""

    names: list[str]
    basis: Floats

    def matrix(self, params: Floats) -> Floats:
        root = self.basis @ triangle(params)
        return root @ root.T

    def report(self, params: Floats) -> list[Reported]:
        matrix = self.matrix(params)
        spread = np.sqrt(np.diag(matrix))
        # A standard deviation's interval is cut at zero, as its logarithm's would explode near it.
        rows = [
            Reported(f"var({name})", sd, lambda limits: np.maximum(limits, 0) ** 2, sd > 0)
            for name, sd in zip(self.names, spread, strict=True)
        ]
        for i, j in combinations(range(len(spread)), 2):
            with np.errstate(all="ignore"):
                linked = np.arctanh(
                    np.clip(matrix[i, j] / (spread[i] * spread[j]), -1 + 1e-15, 1 - 1e-15)
                )
            rows.append(
                Reported(
                    f"corr({self.names[i]}, {self.names[j]})", linked, np.tanh, abs(linked) < 8
                )
            )
        return rows


class MixedResults(ClassResults):
    """A fitted model with random effects. Baselines and predictions average over them.

    `dispersion` is the variance of the mean-one frailty that the random intercept amounts to.
    """

    @property
    def _model(self) -> MixedModel:
        return cast(MixedModel, self._fit.model)

    @property
    def _components(self) -> _Components:
        return _Components(self._fit.design.auxiliaries["random"].names, self._model.scaling.basis)

    @property
    def _place(self) -> slice:
        return slice(len(self.params), None)

    @property
    def cov_re(self) -> pd.DataFrame:
        """The covariance matrix of the random effects."""
        names = self._components.names
        return pd.DataFrame(
            self._components.matrix(self._fit.estimate.params[self._place]), names, names
        )

    @property
    def random_effects(self) -> dict[Any, pd.Series]:
        """By subject, the posterior mode of its random effects.

        With classes, it is the posterior average of the modes about each class's mean.
        """
        fit, names = self._fit, self._components.names
        classes, params = self._model.likelihood_of(fit.estimate, fit.data)[1], fit.estimate.params
        modes = []
        for loglik, places in zip(classes.components, classes.index.places, strict=True):
            assert isinstance(loglik, LaplaceLikelihood)
            at = loglik.at_modes(params[places])
            modes.append(at.modes.u @ (self._components.basis @ at.root).T)
        table = pd.DataFrame(
            np.einsum("ig,giq->iq", classes.posterior(params), modes), fit.data.intervals.ids, names
        )
        return dict(table.iterrows())

    @suggests_keywords
    def random_params(self, alpha: float = 0.05) -> pd.DataFrame:
        """Give the variances and correlations of the random effects.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level.

        Returns
        -------
        DataFrame
            Columns ``estimate``, ``se``, ``lower`` and ``upper``. A variance of zero and a
            correlation of 1 or -1 have no limits.
        """
        family: Any = self._components
        return frailty.family_table(self._fit, family, self._place, alpha)

    def _nuisance(self, alpha: float) -> tuple[str, pd.DataFrame]:
        tables = [t for t in (self.random_params(alpha), super()._nuisance(alpha)[1]) if len(t)]
        return "Random effects", pd.concat(tables)
