"""What the summary of a fit says."""

import numpy as np
import pandas as pd
from scipy import stats

from panelcount.errors import counted
from panelcount.fitted.effects import smooth_test
from panelcount.fitted.fit import Fit
from panelcount.fitted.hypotheses import joint_test, single_tests, term_rows
from panelcount.formula.smooths import smooth_curves
from panelcount.formula.terms import Term
from panelcount.numerics.arrays import Floats
from panelcount.reporting.sample_sizes import size_facts
from panelcount.reporting.tables import Block, Summary, number, probability

# In Hua and Zhang (2012), 95% sandwich intervals cover 84 to 92% with 50 subjects.
_FEW_SUBJECTS = 100


def summarize(
    fit: Fit,
    limits: Floats,
    alpha: float,
    method: str,
    criteria: dict[str, float],
    nuisance: tuple[str, pd.DataFrame],
) -> Summary:
    """Assemble the summary: covariates first, then the baseline, then one line for each spline."""
    design, description = fit.coefficients, fit.model.describe(fit.estimate)
    errors, z, pvalues = single_tests(fit, method)
    letter = "t" if method == "small_sample" else "z"
    header = ["coef", "std err", letter, f"P>|{letter}|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]

    def coefficients(title: str, terms: list[Term]) -> Block:
        rows = [
            [
                design.names[i],
                *map(number, (fit.params[i], errors[i])),
                f"{z[i]:.2f}",
                probability(pvalues[i]),
                *map(number, limits[i]),
            ]
            for term in terms
            for i in range(len(fit.params))[term.columns]
        ]
        return Block([title, *header], rows)

    plain = [term for term in design.terms if not (design.is_spline(term) or term.logit)]
    blocks = [
        coefficients("Covariates", [term for term in plain if not design.is_baseline(term)]),
        coefficients("Baseline", [term for term in plain if design.is_baseline(term)]),
        coefficients("Log odds against class 0", [term for term in design.terms if term.logit]),
        *_splines(fit),
        Block(
            [nuisance[0], "estimate", "std err", *header[-2:]],
            [[str(name), *map(number, row)] for name, row in nuisance[1].iterrows()],
        ),
    ]
    facts = [("Formula", " ".join(fit.frame.formula.split())), *description.facts]
    if design.strata is not None:
        facts.append(("Strata", f"{design.strata} ({len(design.strata_levels)} baselines)"))
    facts.append(("Standard errors", _covariance_name(fit)))
    if method == "small_sample":
        facts.append(
            ("Coefficients", "small-sample errors, with t on the effective number of subjects")
        )
    elif method != "wald":
        facts.append(("Intervals", f"{method} bootstrap; z and P are Wald's"))
    facts += _data_facts(fit)
    if np.isfinite(fit.estimate.llf):
        others = ", ".join(f"{name} {value:.1f}" for name, value in criteria.items())
        facts.append(("Log likelihood", f"{fit.estimate.llf:.3f} ({others})"))
    steps = counted(fit.estimate.iterations, "iteration")
    facts.append(("Converged", f"{'yes' if fit.estimate.converged else 'NO'}, after {steps}"))
    problems = [message for message, _ in fit.estimate_problems() + fit.covariance_problems()]
    notes = [*problems, *fit.notes, *_covariance_notes(fit, description.assumes, method)]
    return Summary(description.title, facts, blocks, notes)


def _splines(fit: Fit) -> list[Block]:
    curves, plain, penalized = smooth_curves(fit.coefficients), [], []
    for term in filter(fit.coefficients.is_spline, fit.coefficients.terms):
        if all(curve.term is not term for curve in curves):
            statistic, df = joint_test(fit, term_rows(fit, term))
            pvalue = stats.chi2.sf(statistic, df)
            plain.append([term.name, str(df), number(statistic, 2), probability(pvalue)])
    for curve in curves:
        edf, statistic, df, pvalue = smooth_test(fit, curve)
        cells = f"{abs(edf):.2f}", str(df), number(statistic, 2), probability(pvalue)
        penalized.append([curve.name, *cells])
    header = ["df", "chi2", "P>chi2"]
    return [Block(["Splines", *header], plain), Block(["Smooths", "edf", *header], penalized)]


def _covariance_name(fit: Fit) -> str:
    covariance = fit.covariance
    if covariance.n_resamples:
        failed = f", {covariance.n_failed} failed"
        form = "one-step " if covariance.one_step else ""
        return f"{form}{covariance.kind} of subjects ({covariance.n_resamples} resamples{failed})"
    return {
        "sandwich": "sandwich (robust), clustered by subject",
        "naive": "naive (model-based)",
        "none": "none computed",
    }[covariance.kind]


def _data_facts(fit: Fit) -> list[tuple[str, str]]:
    sizes = fit.frame.sizes
    if not fit.frame.observation.interval_censored:
        return size_facts(sizes)
    reading = "running totals" if sizes.cumulative else "increments"
    source = "as given" if sizes.cumulative_given else "read from the data"
    return [*size_facts(sizes), ("Response", f"{reading} ({source})")]


def _covariance_notes(fit: Fit, assumes: str, method: str) -> list[str]:
    covariance, n_subjects = fit.covariance, fit.frame.sizes.subjects
    subjects, notes = counted(n_subjects, "subject"), []
    if covariance.fallback:
        notes.append(f"A sandwich cannot be estimated from {subjects}, so errors are naive.")
    if covariance.kind == "naive":
        notes.append(f"Naive standard errors assume {assumes}.")
    if covariance.kind == "sandwich" and n_subjects < _FEW_SUBJECTS and method == "wald":
        notes.append(
            f"With as few as {subjects}, sandwich intervals tend to be too narrow. Prefer "
            "method='small_sample' in summary(), conf_int() and baseline(). A studentized bootstrap "
            "is slower, and less reliable when subjects differ widely."
        )
    return notes
