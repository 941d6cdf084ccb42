"""Carryover models and tests against Cigsar (2010), and the CGD fit against the R package reda."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import panelcount as pcm
from panelcount.stats.carryover.procedure import carryover_test


def exact(formula, data, frailty=None):
    model = pcm.nhpp(f"event ~ {formula}", data, observed="exact", frailty=frailty)
    return model.fit(cov_type="naive")


# Values that ours miss by one in the last printed place. The validation page lists them.
ONE_OFF = [
    0.998,
    0.946,
    -5.738,
    0.000640,
    0.4744,
    0.4055,
    0.4861,
    0.4820,
    0.4632,
    0.330,
    0.158,
]


def printed(ours, values, decimals):
    """Require that ours round to the printed values."""
    error = np.abs(np.asarray(ours, dtype=float) - values) * 10.0 ** np.asarray(decimals)
    assert (error <= np.where(np.isin(values, ONE_OFF), 1, 0.5)).all(), (ours, values)


# delta: coefficient, log likelihood, observed, expected, variance, S, p-value. At 75 the thesis
# repeats the log likelihood of the row above; its own equation (2.17) gives the one here.
GRAMPUS = {
    5: (-0.003, -369.326, 1, 1.003, 0.985, -0.003, 0.998),
    10: (0.430, -369.094, 3, 1.988, 1.917, 0.731, 0.465),
    15: (0.328, -369.144, 4, 2.939, 2.785, 0.636, 0.525),
    50: (-0.025, -369.324, 9, 9.190, 7.682, -0.068, 0.946),
    75: (-0.027, -369.323, 13, 13.270, 10.125, -0.085, 0.932),
    100: (0.170, -369.149, 19, 16.930, 11.812, 0.602, 0.547),
    125: (0.293, -368.748, 24, 20.092, 12.883, 1.089, 0.276),
    150: (0.304, -368.686, 27, 22.809, 13.519, 1.140, 0.254),
}


@pytest.mark.parametrize("delta", GRAMPUS)
def test_tables_2_10_and_2_11(delta):
    data = pcm.datasets.load_grampus()
    fit = exact(f"carryover({delta})", data)
    test = carryover_test("event ~ 1", data, delta, frailty=None)
    ours = [test.observed, test.expected, test.variance, test.statistic, test.pvalue]
    printed([fit.params.iloc[1], fit.llf, *ours], GRAMPUS[delta], 3)


# machine: estimates, standard errors, log likelihood, likelihood ratio, Wald chi-square. Two errors
# are misprinted: 0.000342 for machine 1's slope, and 0.0657 for machine 17's carryover.
# Machine 11's intercept is printed as -5.112, a little short of the maximum.
LHD = {
    1: ((-5.738, 0.000640, 0.257), (0.5473, 0.000324, 0.4479), -127.94, 0.334, 0.330),
    3: ((-5.395, 0.000206, 0.120), (0.4744, 0.000203, 0.4034), -148.10, 0.088, 0.088),
    9: ((-6.050, 0.000383, -0.385), (0.4929, 0.000152, 0.4055), -163.12, 0.925, 0.902),
    11: ((-5.111, 0.000121, 0.455), (0.4861, 0.000233, 0.4048), -157.23, 1.323, 1.262),
    17: ((-5.563, 0.000383, 0.107), (0.4820, 0.000231, 0.418), -149.60, 0.066, 0.065),
    20: ((-5.068, 0.000103, -0.167), (0.4632, 0.000216, 0.4209), -137.10, 0.158, 0.157),
}


@pytest.mark.parametrize("machine", LHD)
def test_tables_2_12_and_2_14(machine):
    data = pcm.datasets.load_lhd().query("id == @machine")
    params, errors, llf, ratio, wald = LHD[machine]
    fit = exact("t + carryover(100)", data)
    printed(fit.params, params, [3, 6, 3])
    printed(fit.bse, errors, [4, 6, 3 if machine == 17 else 4])
    printed(fit.llf, llf, 2)
    times, (a, b, c) = np.append(0, data["t"]), fit.params
    ends = np.minimum(times[1:], times[:-1] + 100 * (times[:-1] > 0))
    inside, whole = np.exp(b * ends) - np.exp(b * times[:-1]), np.expm1(b * times[-1])
    assert np.exp(a) * (whole + np.expm1(c) * inside.sum()) / b == pytest.approx(len(data))
    lr, z = (carryover_test("event ~ t", data, 100, test=t, frailty=None) for t in ("lr", "wald"))
    printed([lr.statistic, z.statistic**2], [ratio, wald], 3)


# (drug, delta): carryover, its error, frailty variance, its error, both log likelihoods
ASTHMA = {
    (1, 5): (0.359, 0.224, 0.525, 0.107, -2014.511, -2054.239),
    (1, 7): (0.681, 0.180, 0.476, 0.102, -2009.406, -2039.622),
    (1, 10): (0.903, 0.155, 0.416, 0.096, -2000.992, -2018.167),
    (1, 14): (0.904, 0.146, 0.388, 0.094, -1998.522, -2012.535),
    (0, 5): (0.354, 0.164, 0.552, 0.099, -2729.326, -2794.637),
    (0, 7): (0.486, 0.143, 0.521, 0.097, -2726.178, -2783.308),
    (0, 10): (0.569, 0.128, 0.489, 0.094, -2722.382, -2769.688),
    (0, 14): (0.637, 0.118, 0.455, 0.091, -2717.954, -2751.922),
}
RATES = {1: (0.006, 0.006, 0.005, 0.005), 0: (0.008, 0.008, 0.007, 0.007)}


@pytest.mark.parametrize(("drug", "delta"), ASTHMA)
def test_tables_3_9_and_3_10(reference, drug, delta):
    data = reference("asthma").query("drug == @drug")
    fit = exact(f"carryover({delta})", data, "gamma")
    variance = fit.frailty_params().iloc[0]
    ours = [fit.params.iloc[1], fit.bse.iloc[1], *variance[["estimate", "se"]], fit.llf]
    printed(ours, ASTHMA[drug, delta][:-1], 3)
    printed(np.exp(fit.params.iloc[0]), RATES[drug][[5, 7, 10, 14].index(delta)], 3)


@pytest.mark.parametrize(("drug", "delta"), ASTHMA)
def test_printed_fits_without_frailty_count_early_first_attacks_as_carryover(
    reference, drug, delta
):
    data = reference("asthma").query("drug == @drug")
    wait, event, later = data["stop"] - data["start"], data["event"], data["start"] > 0
    exposed = np.minimum(wait, delta)[later].sum()

    def loglike(inside):
        events = np.array([inside, event.sum() - inside])
        return events @ (np.log(events / [exposed, wait.sum() - exposed]) - 1)

    ours = exact(f"carryover({delta})", data).llf
    assert ours == pytest.approx(loglike(event[later & (wait <= delta)].sum()), abs=1e-7)
    printed(loglike(event[wait <= delta].sum()), ASTHMA[drug, delta][-1], 3)


# Observed and expected are printed. The printed variances rest on a wrong cross derivative, so the
# variances and statistics here were recomputed with a general-purpose optimiser.
SCORES = {
    1: [(23, 40, 61, 76), (16.763, 22.858, 30.908, 40.464), (15.06, 19.72, 25.32, 31.17),
        (1.607, 3.860, 5.980, 6.365)],
    0: [(47, 68, 93, 121), (35.298, 47.173, 62.495, 80.302), (29.26, 36.91, 46.00, 55.36),
        (2.163, 3.428, 4.498, 5.470)],
}  # fmt: skip


@pytest.mark.parametrize("drug", SCORES)
def test_table_3_11(reference, drug):
    test = carryover_test("event ~ 1", reference("asthma").query("drug == @drug"), [5, 7, 10, 14])
    printed(test.table.iloc[:, :4], np.transpose(SCORES[drug]), [3, 3, 2, 3])


def test_cgd_constant_rate_with_gamma_frailty():
    fit = exact("I(treat == 'interferon')", pcm.datasets.load_cgd(), "gamma")
    assert_allclose(
        [fit.params.iloc[1], fit.dispersion, fit.llf], [-1.0311, 0.9132, -531.3396], atol=5e-5
    )
