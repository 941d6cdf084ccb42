"""Measure the bias, spread and coverage of gee in the designs of Hua and Zhang (2012) and Nielsen (2007).

Run: python benchmarks/calibration.py [data sets for each design, default 1000]
It prints the Markdown tables of docs/calibration.md, and fails if the recommended interval misses
92 to 98% for a coefficient with 50 subjects, or in the moth design.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import panelcount as pcm

sys.path.insert(0, str(Path(__file__).parents[1] / "datasets"))
import build_cherry_bark_moth as moth

TRUTH = pd.Series({"z1": -1.0, "z2": 0.5, "z3": 1.5})
COVS = ("independence", "poisson", "frailty")
METHODS = ("wald", "small_sample")
# Tables 1 and 2, by scenario and subjects: bias, standard deviation and sandwich coverage, each for
# the three covariances. The paper's rows for the first two coefficients are put the right way round.
PUBLISHED = """
1 50 z2 .052 .053 .016 .364 .365 .248 .709 .706 .838
1 50 z1 -.009 -.019 -.000 1.137 1.128 .798 .824 .819 .894
1 50 z3 .039 .038 .024 .613 .604 .450 .853 .859 .914
1 100 z2 .038 .037 -.000 .266 .264 .181 .759 .750 .878
1 100 z1 -.071 -.069 -.046 .833 .820 .548 .854 .866 .909
1 100 z3 -.002 -.003 -.008 .418 .415 .294 .886 .890 .951
2 50 z2 .004 .005 .002 .081 .081 .064 .799 .798 .898
2 50 z1 .002 .001 -.002 .254 .250 .202 .864 .863 .915
2 50 z3 .001 .002 .003 .144 .141 .123 .875 .874 .907
2 100 z2 -.002 -.003 -.002 .060 .061 .043 .832 .830 .931
2 100 z1 .002 -.000 .001 .184 .181 .138 .897 .897 .937
2 100 z3 .002 .003 .004 .102 .098 .081 .917 .923 .947
3 50 z2 -.000 .000 .000 .031 .029 .029 .918 .910 .909
3 50 z1 .002 .002 .002 .102 .097 .097 .913 .896 .896
3 50 z3 -.000 -.001 -.001 .069 .066 .066 .918 .916 .917
3 100 z2 .001 .001 .001 .021 .020 .020 .908 .922 .923
3 100 z1 .000 .000 -.000 .069 .064 .064 .919 .932 .930
3 100 z3 .001 .001 .002 .050 .045 .045 .924 .929 .929
4 50 z2 -.000 -.000 .001 .036 .034 .035 .907 .900 .904
4 50 z1 .001 .002 .002 .118 .110 .112 .895 .908 .910
4 50 z3 -.004 -.004 -.004 .080 .074 .075 .919 .923 .922
4 100 z2 .001 .001 .001 .025 .023 .024 .912 .908 .910
4 100 z1 -.002 -.002 -.003 .079 .074 .075 .920 .928 .927
4 100 z3 .001 .002 .002 .057 .054 .054 .920 .909 .916
"""
MOTH_FORMULA = "N ~ bs(t, knots=[9, 21, 36, 54, 72, 90]) + control"
MOTH_PUBLISHED = {"treatment": 0.909, 10: 0.866, 50: 0.870, 90: 0.872, 126: 0.871}


def covers(limits, truth) -> np.ndarray:
    limits, truth = np.asarray(limits), np.asarray(truth)
    return (limits[:, 0] <= truth) & (truth <= limits[:, 1])


def one_trial(scenario: int, subjects: int, number: int) -> list[dict]:
    seed = np.random.default_rng([scenario, subjects, number])
    data, rows = pcm.simulate.hua_zhang(scenario, subjects, seed), []
    for cov in COVS:
        res = pcm.gee("N ~ bs(t) + z1 + z2 + z3", data, cov=cov, cumulative=False).fit()
        found = {m: covers(res.conf_int(method=m).loc[TRUTH.index], TRUTH) for m in METHODS}
        table = pd.DataFrame(
            {"term": TRUTH.index, "error": res.params[TRUTH.index] - TRUTH, **found}
        )
        rows += table.assign(scenario=scenario, subjects=subjects, cov=cov).to_dict("records")
    return rows


def one_orchard(number: int) -> dict:
    """Simulate Nielsen's case I, which has the treatment as its only covariate."""
    effect, days = moth.EFFECTS["treat"]["control"], list(moth.PHEROMONE_MEAN)
    sizes = np.linalg.solve(moth.waves(np.array(days)), list(moth.PHEROMONE_MEAN.values()))
    data = pcm.simulate.panel(
        20,
        lambda t: moth.waves(t) @ sizes,
        moth.VISITS,
        covariates={"control": np.arange(20) % 2},
        effects={"control": effect},
        frailty="gamma",
        dispersion=0.62,
        seed=np.random.default_rng([20, number]),
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pcm.DataWarning)
        res = pcm.gee(MOTH_FORMULA, data, dispersion="pseudo", cumulative=False).fit()
    truth, found = [effect, *moth.PHEROMONE_MEAN.values()], {}
    for method in METHODS:
        curve = res.baseline(days, method=method)[["lower", "upper"]]
        found[method] = covers(
            np.vstack([res.conf_int(method=method).loc[["control"]], curve]), truth
        )
    return found


def show(header: list[str], rows: list[list]) -> None:
    for cells in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, cells)) + " |")
    print()


def main(count: int) -> bool:
    jobs = (
        delayed(one_trial)(s, n, k) for s in (1, 2, 3, 4) for n in (50, 100) for k in range(count)
    )
    fits = pd.DataFrame([row for rows in Parallel(n_jobs=-1)(jobs) for row in rows])
    ours = fits.groupby(["cov", "scenario", "subjects", "term"]).agg(
        bias=("error", "mean"),
        sd=("error", "std"),
        wald=("wald", "mean"),
        small=("small_sample", "mean"),
    )
    lines = (line.split() for line in PUBLISHED.strip().splitlines())
    theirs = {
        (int(s), int(n), term): np.array(rest, float).reshape(3, 3) for s, n, term, *rest in lines
    }
    header = [
        "Scenario",
        "Subjects",
        "Term",
        "Bias",
        "SD",
        "Sandwich covers",
        "Small-sample covers",
    ]
    for place, cov in enumerate(COVS):
        print(f'### `cov="{cov}"`\n')
        rows = []
        for key, row in ours.loc[cov].iterrows():
            pairs = zip(row[["bias", "sd", "wald"]], theirs[key][:, place], strict=True)
            rows.append([*key, *(f"{a:.3f} ({b:.3f})" for a, b in pairs), f"{row['small']:.3f}"])
        show(header, rows)

    orchards = Parallel(n_jobs=-1)(delayed(one_orchard)(k) for k in range(count))
    wald, small = (np.mean([found[method] for found in orchards], axis=0) for method in METHODS)
    names = [name if name == "treatment" else f"baseline at day {name}" for name in MOTH_PUBLISHED]
    cells = zip(names, wald, MOTH_PUBLISHED.values(), small, strict=True)
    show(
        ["Quantity", *header[-2:]], [[n, f"{w:.3f} ({p:.3f})", f"{s:.3f}"] for n, w, p, s in cells]
    )
    judged = np.append(ours.loc["frailty", "small"].xs(50, level="subjects"), small)
    return bool(((judged >= 0.92) & (judged <= 0.98)).all())


if __name__ == "__main__":
    sys.exit(0 if main(int(sys.argv[1]) if len(sys.argv) > 1 else 1000) else 1)
