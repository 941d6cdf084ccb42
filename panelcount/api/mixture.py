"""The call `mixture`."""

from typing import Self, Unpack

from panelcount.api.base import LatentModel
from panelcount.arguments import DataArguments, TableLike, check_choice, with_data_arguments
from panelcount.frame.model_frame import build_frame
from panelcount.models.latent.mixture import MixtureModel
from panelcount.models.rate.frailties import FrailtySettings
from panelcount.models.rate.sampled import sampling_arguments
from panelcount.results.mixture import MixtureResults


class Mixture(LatentModel):
    r"""Subjects in hidden classes, each class with its own rate and gamma frailty.

    Make one with `from_formula`, which is also available as ``panelcount.mixture``. A subject is in
    class :math:`g` with probability :math:`\pi_g`, and then has the rate
    :math:`z \exp\{x(t)^T \beta_g\}`.
    """

    _model_type = MixtureModel
    _results_type = MixtureResults

    @classmethod
    @with_data_arguments
    def from_formula(
        cls,
        formula: str,
        data: TableLike,
        k: int | str = "auto",
        *,
        shared: str | None = None,
        membership: str | None = None,
        frailty: str | None = "gamma",
        dispersion: str | float = "ml",
        observed: str = "panel",
        density: str | float | None = None,
        event_prob: str | float | None = None,
        integral: str | None = None,
        **arguments: Unpack[DataArguments],
    ) -> Self:
        r"""Set up a mixture of rates, :math:`z \exp\{x(t)^T \beta_g\}` in class :math:`g`.

        Parameters
        ----------
        formula : str
            The log rate of each class, as in `nhpp`.
        data : table or path
            One row for each interval or assessment. It is never changed.
        k : int or "auto", default "auto"
            The number of classes, at most 20; "auto" adds them one at a time while BIC falls.
        shared : str, optional
            Terms with the same coefficients in all classes, such as ``"~ treat"``. They need not be
            in `formula` too.
        membership : str, optional
            Covariates of a subject that predict its class by a multinomial logit, as ``"~ age"``.
        frailty : {"gamma", None}, default "gamma"
            Whether subjects also differ within a class. Each class has its own variance.
        dispersion : {"ml", "pseudo"} or float, default "ml"
            How those variances are estimated, or their fixed value.
        observed, density, event_prob, integral
            How the events and covariates were seen, as in `nhpp`.
        {data_arguments}

        Returns
        -------
        Mixture
            The model; call its `fit`.

        References
        ----------
        Nielsen (2007), chapter 4; Kulvanich (2013), chapter 2.
        """
        check_choice("frailty", frailty, ("gamma", None))
        settings = FrailtySettings(frailty, dispersion)
        auxiliaries = {"membership": membership or "~ 1"}
        seen = sampling_arguments(observed, density, event_prob, integral)
        frame = build_frame(
            formula, data, marked=shared, auxiliaries=auxiliaries, **seen, **arguments
        )
        return cls(MixtureModel.of(frame, k, settings))


mixture = Mixture.from_formula
