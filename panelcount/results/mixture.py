"""The results of `mixture`."""

import pandas as pd

from panelcount.arguments import suggests_keywords
from panelcount.fitted import frailty
from panelcount.fitted.fit import Fit
from panelcount.models.handle import Handle
from panelcount.models.latent.mixture import MixtureModel
from panelcount.results.latent import ClassResults


class MixtureResults(ClassResults):
    """A fitted latent class model. With several classes, `dispersion` is a Series by class."""

    _model: MixtureModel

    def __init__(self, fit: Fit, handle: Handle) -> None:
        super().__init__(fit, handle)
        if self.k > 1:
            variances = self._model.class_variances(fit.estimate)
            self.dispersion = pd.Series(variances, self._labels, name="dispersion")

    @suggests_keywords
    def frailty_params(self, alpha: float = 0.05) -> pd.DataFrame:
        """Give each class's estimated frailty variance.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level.

        Returns
        -------
        DataFrame
            Columns ``estimate``, ``se``, ``lower`` and ``upper``; a variance of zero has no limits.
        """
        size, family, tables = len(self._fit.design.names), self._model.family, []
        for number, places in enumerate(self._model.index.places):
            own = places[size:]
            place = slice(own[0], own[-1] + 1) if own.size else slice(0, 0)
            table = frailty.family_table(self._fit, family, place, alpha)
            tables.append(table.add_prefix(f"class{number}:", axis=0) if self.k > 1 else table)
        return pd.concat(tables)

    def _nuisance(self, alpha: float) -> tuple[str, pd.DataFrame]:
        tables = [t for t in (super()._nuisance(alpha)[1], self.frailty_params(alpha)) if len(t)]
        title = "Classes" if self.k > 1 else "Frailty"
        return title, pd.concat(tables) if tables else pd.DataFrame()
