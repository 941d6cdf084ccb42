"""The results of models with hidden classes or random effects."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from panelcount.arguments import check_choice, check_fraction, suggests_keywords
from panelcount.fitted import diagnostics, prediction
from panelcount.fitted.fit import Fit
from panelcount.formula.design import Rows
from panelcount.frame.model_data import ModelData
from panelcount.inference.intervals import pointwise_multiplier
from panelcount.numerics.arrays import Floats
from panelcount.plotting import curves as plots
from panelcount.plotting import style
from panelcount.results.base import Results


class ClassResults(Results):
    """A fit with `k` classes, numbered from 0 in order of rising expected count.

    Baselines, predictions and fitted values average over the classes by their shares.
    """

    _default_kind = "rate"

    @property
    def k(self) -> int:
        """The number of classes."""
        return int(self.model._k)

    @property
    def _labels(self) -> pd.Index:
        return pd.RangeIndex(self.k, name="class")

    @property
    def weights(self) -> pd.Series:
        """Each class's share of the subjects, averaged over any ``membership`` covariates."""
        return pd.Series(self.model._search_record["shares"], self._labels, name="share", copy=True)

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
        share, record = self.weights.to_numpy(), self.model._search_record
        errors = np.sqrt(self._fit.errors(record["share_slopes"]) ** 2 + record["share_noise"])
        reach = pointwise_multiplier(alpha) * errors / np.maximum(share * (1 - share), 1e-300)
        lower, upper = special.expit(special.logit(share) + np.outer([-1, 1], reach))
        return pd.DataFrame(
            {"estimate": share, "se": errors, "lower": lower, "upper": upper}, self._labels
        )

    @property
    def selection(self) -> pd.DataFrame:
        """Criteria for each number of classes that was tried.

        The columns are ``llf``, ``n_params``, ``aic``, ``bic``, ``awe`` and ``icl`` (smaller is
        better), the ``entropy`` of the classification, the minimum information ratio ``mir`` (larger
        is better), and how many starts were made, ``n_starts``, and reached the best, ``n_best``.
        """
        return pd.DataFrame.from_dict(
            self.model._search_record["criteria"], orient="index"
        ).rename_axis("k")

    @property
    def identified(self) -> bool:
        """Whether the classes are locally identifiable, in that the information is not singular."""
        return bool(self.model._search_record["identified"])

    @property
    def posterior(self) -> pd.DataFrame:
        """Each fitted subject's probability of each class."""
        return self.predict_posterior()

    @property
    def classes(self) -> pd.Series:
        """Each fitted subject's most probable class."""
        return self.posterior.idxmax(axis=1).rename("class")

    @suggests_keywords
    def predict_posterior(self, data: Any = None, groups: Any = None) -> pd.DataFrame:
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
        model_data = (
            fit.data if data is None else fit.frame.read_new(data, groups, with_counts=True)
        )
        fit.curve.warn_outside(model_data.rows, model_data.intervals.stop)
        chances = self.model._subjects(fit.estimate, model_data).classes(fit.estimate.params)
        return pd.DataFrame(chances, model_data.intervals.ids, self._labels)

    def _of_class(self, number: int | None) -> Fit:
        return replace(self._fit, own_curve=replace(self.model._curve, only=number))

    @suggests_keywords
    def class_baselines(
        self,
        times: Any = None,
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

    def _draw_curves(self, ax: Any, kind: str, by: Any, alpha: float, simultaneous: bool) -> Any:
        """Draw the classes' baselines and their average, unless the user asks for groups."""
        if by is not None or self.k == 1:
            return super()._draw_curves(ax, kind, by, alpha, simultaneous)
        check_choice("kind", kind, ("cumulative", "rate"))
        ax, handles, curves = style.axes(ax), [], []
        for number in (*range(self.k), None):
            curve = prediction.baseline(
                self._of_class(number), None, kind, alpha, simultaneous, None
            )
            curves.append(curve[np.isfinite(curve["estimate"])])
            label = "overall" if number is None else f"class {number} ({self.weights[number]:.0%})"
            handles.append(
                style.draw_curve(
                    ax, curves[-1].index, curves[-1], -1 if number is None else number, label
                )
            )
        style.legend(
            ax, handles + [style.band_key(alpha, simultaneous)] * (self.cov_type != "none")
        )
        what = (
            "Cumulative mean number of events" if kind == "cumulative" else "Events per unit time"
        )
        style.finish(ax, plots.time_label(self._fit), f"{what} at baseline")
        ax.set_ylim(
            0, min(ax.get_ylim()[1], 2.5 * max(curve["estimate"].max() for curve in curves))
        )
        ax.margins(x=0)
        return ax.figure

    def frailties(self) -> pd.Series:
        """Give each subject's posterior mean rate relative to like subjects, class and all.

        Returns
        -------
        Series
            Indexed by subject.
        """
        data = self._fit.data
        return pd.Series(self._relative_rates(data), data.intervals.ids, name="frailty")

    def _relative_rates(self, data: ModelData) -> Floats:
        """Give each subject's posterior expected total over its prior one."""
        params, known = self._fit.estimate.params, self.model._subjects(self._fit.estimate, data)
        prior = data.intervals.subjects.sum(prediction.expected_counts(self._fit, data)[0])
        posterior = np.sum(known.classes(params) * known.totals(params), axis=1)
        return np.divide(posterior, prior, out=np.ones(len(prior)), where=prior > 0)

    def _future(
        self, data: ModelData, rows: Rows, start: Floats, stop: Floats
    ) -> prediction.Future:
        """Mix the classes' forecasts by each subject's posterior."""
        fit, index, size = self._fit, self.model._index, len(self._fit.design.names)
        params, known = fit.estimate.params, self.model._subjects(fit.estimate, data)
        counts = [
            self.model._rate.count(params[places], rows, start, stop) for places in index.places
        ]
        future = np.column_stack([values for values, _ in counts])
        chances, (factor, spread) = known.classes(params), known.multipliers(params)
        mean = np.sum(chances * factor * future, axis=1)
        gradients = np.zeros((len(mean), len(params)))
        for number, (_, slopes) in enumerate(counts):
            gradients[:, index.places[number, :size]] += (chances * factor)[:, [number]] * slopes
        # The posterior moves with the parameters too; that part is found by differences.
        errors = np.sqrt(np.diag(fit.covariance.matrix))
        for column in np.flatnonzero(errors > 0):
            moved = params + 1e-5 * errors[column] * np.eye(len(params))[column]
            again = np.sum(known.classes(moved) * known.multipliers(moved)[0] * future, axis=1)
            gradients[:, column] += (again - mean) / (1e-5 * errors[column])
        excess = np.sum(
            chances * (spread * future**2 + (factor * future - mean[:, None]) ** 2), axis=1
        )
        return prediction.Future(mean, gradients, excess, self._relative_rates(data))

    def _relative_variances(self) -> Floats:
        """Give the variance of each row's mean over classes and frailties, over its square."""
        fit, data = self._fit, self._fit.data
        runs, curve = data.intervals.table_rows, self.model._curve
        rows, params = data.rows.take(runs.last), fit.estimate.params
        means = np.column_stack([diagnostics.by_row(self._of_class(g))[1] for g in range(self.k)])
        shares, within = (
            curve.shares(params, rows)[0],
            1 + self.model._class_variances(fit.estimate),
        )
        square = np.sum(shares * means**2 * within, axis=1) * np.exp(curve.spread(params, rows)[0])
        mean = np.sum(shares * means, axis=1)
        return np.divide(square, mean**2, out=np.ones(len(mean)), where=mean > 0) - 1

    def _nuisance(self, alpha: float) -> tuple[str, pd.DataFrame]:
        shares = self.shares(alpha).rename(lambda number: f"class{number}:share")
        return "Classes", shares.iloc[: self.k * (self.k > 1)]
