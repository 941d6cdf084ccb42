"""What all models share: their place in statsmodels, and the course of a fit."""

import copy
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from statsmodels.base.model import Model

from panelcount.arguments import Seed, check_fraction, check_whole, suggests_keywords
from panelcount.fitted.fit import Fit
from panelcount.formula.design import Design
from panelcount.frame.model_frame import ModelFrame
from panelcount.inference.covariance import CovarianceRequest
from panelcount.inference.replication import Replication
from panelcount.numerics.arrays import Floats
from panelcount.numerics.estimators.estimate import Estimate
from panelcount.numerics.solver import Control
from panelcount.results.base import Results, ResultsWrapper, wrap
from panelcount.results.saved import register_model


class Labels:
    """The part of a statsmodels data object that its results, wrappers and tables rely on."""

    def __init__(self, response: str, names: list[str]) -> None:
        self.ynames = response
        self.xnames = self.param_names = self.cov_names = list(names)

    def wrap_output(self, values: np.ndarray, how: str = "columns") -> pd.Series | pd.DataFrame:
        """Label a vector or matrix with the parameters' names."""
        if values.ndim == 1:
            return pd.Series(values, index=self.param_names, copy=True)
        columns = self.param_names if how == "cov" else None
        return pd.DataFrame(values, index=self.param_names, columns=columns, copy=True)


class BaseModel(Model):
    """A model frame with settings. Fitting changes neither, so one model can give many results."""

    saved_as: ClassVar[str]
    _results: ClassVar[type[Results]]
    # Cached attributes that hold subjects' rows.
    _row_caches: ClassVar[tuple[str, ...]] = ("_estimator",)

    def __init_subclass__(cls) -> None:
        if "saved_as" in vars(cls):
            register_model(cls.saved_as, cls._from_state)

    def __init__(self, frame: ModelFrame) -> None:
        self._frame = frame
        self.formula = frame.formula
        self.data = Labels(frame.response.code, frame.design.names)

    @property
    def _coefficients(self) -> Design:
        return self._frame.design

    def _with_frame(self, frame: ModelFrame) -> Self:
        """Copy the model around a frame that has lost its rows or had objects supplied."""
        model = copy.copy(self)
        model._frame = frame
        for name in self._row_caches:
            model.__dict__.pop(name, None)
        return model

    @classmethod
    def _from_state(cls, frame: ModelFrame, state: Mapping[str, Any]) -> Self:
        raise NotImplementedError

    def _estimate(self, start: Floats | None, control: Control) -> tuple[Estimate, list[str]]:
        """Find the estimate, and notes on it for the summary. It runs on the results' own copy."""
        raise NotImplementedError

    @suggests_keywords
    def fit(
        self,
        cov_type: str | None = None,
        one_step: bool = False,
        reps: int = 999,
        seed: Seed = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
        maxiter: int = Control.maxiter,
        tol: float = Control.tol,
        start_params: Any = None,
    ) -> ResultsWrapper:
        """Estimate the parameters and their covariance.

        Parameters
        ----------
        cov_type : {"sandwich", "robust", "naive", "jackknife", "bootstrap", "none"}, optional
            The covariance behind every standard error, test and band. The default is the sandwich
            ("robust" is the same), or the model-based "naive" if there are too few subjects for it.
        one_step : bool, default False
            Replace each refit of a jackknife or bootstrap with one scoring step.
        reps : int, default 999
            Number of bootstrap resamples.
        seed : int or numpy.random.Generator, optional
            Seed of the bootstrap. It gives the same resamples at any `n_jobs`.
        n_jobs : int, optional
            Number of joblib workers for resampling; -1 is one for each core.
        progress : bool, optional
            Whether to show a progress bar. By default one appears after two seconds.
        maxiter : int, default 200
            Most Newton steps in each stage of the fit.
        tol : float, default 1e-10
            The fit has converged when a step promises less gain in log likelihood than this.
        start_params : array_like or Series, optional
            Starting values, in the order of, or labelled like, the results' `params`.

        Returns
        -------
        Results
            The fit, wrapped as statsmodels' results are.
        """
        request = CovarianceRequest(cov_type, one_step, Replication(reps, seed, n_jobs, progress))
        return self._fit(request, maxiter, tol, start_params)

    def _fit(
        self, request: CovarianceRequest, maxiter: int, tol: float, start_params: Any
    ) -> ResultsWrapper:
        check_whole("maxiter", maxiter, 1)
        check_fraction("tol", tol)
        control = Control(int(maxiter), float(tol))
        model = copy.copy(self)
        estimate, notes = model._estimate(self._checked_start(start_params), control)
        return wrap(Fit.complete(model, estimate, control, notes, request))

    def _checked_start(self, start_params: Any) -> Floats | None:
        if start_params is None:
            return None
        names = self.data.param_names
        if isinstance(start_params, pd.Series) and set(start_params.index) == set(names):
            start_params = start_params[names]
        start = np.asarray(start_params, dtype=float)
        if start.shape != (len(names),) or not np.isfinite(start).all():
            raise ValueError(f"start_params must be {len(names)} finite numbers, for {names}.")
        return start
