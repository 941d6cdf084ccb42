"""The results of `cox`."""

import pandas as pd

from panelcount.arguments import suggests_keywords
from panelcount.fitted import frailty
from panelcount.models.survival.cox import CoxModel
from panelcount.results.base import Results


class CoxResults(Results):
    """A fitted proportional rates model."""

    _model: CoxModel

    def _nuisance(self, alpha: float) -> tuple[str, pd.DataFrame]:
        return "Frailty", self.frailty_params(alpha)

    @suggests_keywords
    def frailty_params(self, alpha: float = 0.05) -> pd.DataFrame:
        """Give the estimated variance of the frailty.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level.

        Returns
        -------
        DataFrame
            Columns ``estimate``, ``se``, ``lower`` and ``upper``; no rows if there is no frailty.
        """
        place = slice(len(self.params), None)
        return frailty.family_table(self._fit, self._model.family, place, alpha)
