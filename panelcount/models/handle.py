"""A model as the statsmodels object that users hold."""

import numpy as np
import pandas as pd
from statsmodels.base.model import Model as StatsmodelsModel

from panelcount.models.interface import Model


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


class Handle(StatsmodelsModel):
    """Shows users a model's formula and names, and none of its workings."""

    def __init__(self, model: Model) -> None:
        self._model, self.formula = model, model.frame.formula
        self.data = Labels(model.frame.response.code, model.coefficients.names)


def model_behind(item: object) -> Model | None:
    """Give the model behind what a user passed, if it is a handle."""
    return item._model if isinstance(item, Handle) else None
