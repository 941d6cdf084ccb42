"""The results of models with hidden classes or random effects."""

from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from panelcount.arguments import Groups, TableLike, check_fraction, suggests_keywords
from panelcount.fitted import prediction
from panelcount.fitted.fit import Fit
from panelcount.inference.intervals import pointwise_multiplier
from panelcount.models.latent.base import ClassModel
from panelcount.plotting.curves import plot_classes
from panelcount.plotting.style import Axes, Figure
from panelcount.results.base import Results


class ClassResults(Results):
    """A fit with `k` classes, numbered from 0 in order of rising expected count.

    Baselines, predictions and fitted values average over the classes by their shares.
    """

    _model: ClassModel
    _default_kind = "rate"

    @property
    def k(self) -> int:
        """The number of classes."""
        return int(self._model.k)

    @property
    def _labels(self) -> pd.Index:
        return pd.RangeIndex(self.k, name="class")

    @property
    def weights(self) -> pd.Series:
        """Each class's share of the subjects, averaged over any ``membership`` covariates."""
        return pd.Series(self._model.selection.shares, self._labels, name="share", copy=True)

    @suggests_keywords
    def shares(self, alpha: float = 0.05) -> pd.DataFrame:
        """Give the classes' shares with their uncertainty.

        The shares stand for the population's, so their errors include the sampling of any
        ``membership`` covariates.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level.

        Returns
        -------
        DataFrame
            By class: ``estimate``, ``se``, and limits ``lower`` and ``upper`` from the logit scale.
        """
        check_fraction("alpha", alpha)
        share, record = self.weights.to_numpy(), self._model.selection
        errors = np.sqrt(self._fit.errors(record.share_slopes) ** 2 + record.share_noise)
        reach = pointwise_multiplier(alpha) * errors / np.maximum(share * (1 - share), 1e-300)
        lower, upper = special.expit(special.logit(share) + np.outer([-1, 1], reach))
        columns = {"estimate": share, "se": errors, "lower": lower, "upper": upper}
        return pd.DataFrame(columns, self._labels)

    @property
    def selection(self) -> pd.DataFrame:
        """Criteria for each number of classes that was tried.

        The columns are ``llf``, ``n_params``, ``aic``, ``bic``, ``awe`` and ``icl`` (smaller is
        better), the ``entropy`` of the classification, the minimum information ratio ``mir`` (larger
        is better), and how many starts were made, ``n_starts``, and reached the best, ``n_best``.
        """
        return pd.DataFrame.from_dict(self._model.selection.criteria, "index").rename_axis("k")

    @property
    def identified(self) -> bool:
        """Whether the classes are locally identifiable, in that the information is not singular."""
        return bool(self._model.selection.identified)

    @property
    def posterior(self) -> pd.DataFrame:
        """Each fitted subject's probability of each class."""
        return self.predict_posterior()

    @property
    def classes(self) -> pd.Series:
        """Each fitted subject's most probable class."""
        return self.posterior.idxmax(axis=1).rename("class")

    @suggests_keywords
    def predict_posterior(
        self, data: TableLike | None = None, groups: Groups = None
    ) -> pd.DataFrame:
        """Give subjects' probabilities of each class, given their events.

        Parameters
        ----------
        data : table or path, optional
            Rows of old or new subjects, laid out like the fitted table, which is the default.
        groups : str, list of str or Series, optional
            The subject, if it is not named as in the fitted table.

        Returns
        -------
        DataFrame
            Subjects by classes.
        """
        fit = self._fit
        seen = fit.data if data is None else fit.frame.read_new(data, groups, with_counts=True)
        fit.curve.warn_outside(seen.rows, seen.intervals.stop)
        chances = self._model.likelihood_of(fit.estimate, seen)[1].posterior(fit.estimate.params)
        return pd.DataFrame(chances, seen.intervals.ids, self._labels)

    def _of_class(self, number: int) -> Fit:
        return replace(self._fit, own_curve=replace(self._model.curve, only=number))

    @suggests_keywords
    def class_baselines(
        self,
        times: ArrayLike | None = None,
        kind: str = "cumulative",
        alpha: float = 0.05,
        simultaneous: bool = False,
    ) -> pd.DataFrame:
        """Give each class's own `baseline`.

        Parameters
        ----------
        times, kind, alpha, simultaneous
            As in `baseline`, which gives the average over classes.

        Returns
        -------
        DataFrame
            Columns ``estimate``, ``se``, ``lower`` and ``upper``, indexed by class and time.
        """
        tables = [
            prediction.baseline(self._of_class(g), times, kind, alpha, simultaneous, None)
            for g in self._labels
        ]
        return pd.concat(tables, keys=self._labels)

    def _draw_curves(
        self, ax: Axes | None, kind: str, by: str | bool | None, alpha: float, simultaneous: bool
    ) -> Figure:
        """Draw the classes' baselines and their average, unless the user asks for groups."""
        if by is not None or self.k == 1:
            return super()._draw_curves(ax, kind, by, alpha, simultaneous)
        classes = [(self.weights[g], self._of_class(g)) for g in range(self.k)]
        return plot_classes(self._fit, classes, ax, kind, alpha, simultaneous)

    def _nuisance(self, alpha: float) -> tuple[str, pd.DataFrame]:
        shares = self.shares(alpha).rename(lambda number: f"class{number}:share")
        return "Classes", shares.iloc[: self.k * (self.k > 1)]
