"""The processor time of cox with clustered errors, against phreg in R's mets.

Each is timed from the formula to the standard errors, on a table that is already in memory, and the
best of a few runs counts. It needs Rscript with the package mets.
"""

import io
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import panelcount as pcm

FORMULA = "event ~ treat + age + score"
SUBJECTS = (10_000, 100_000)
PHREG = """
suppressMessages(library(mets))
data <- read.csv(commandArgs(TRUE)[1])
fit <- function() {
  model <- phreg(Surv(start, t, event) ~ treat + age + score + cluster(id), data)
  c(coef(model), sqrt(diag(vcov(model))))
}
seconds <- Inf
for (run in 1:2) seconds <- min(seconds, sum(system.time(found <- fit())[1:2]))
cat(format(c(seconds, found), digits = 15), sep = "\\n")
"""


def trial(n, seed=0):
    """Simulate n subjects with a gamma frailty and a little over four events each, none tied."""
    rng = np.random.default_rng(seed)
    x = pd.DataFrame(
        {"treat": np.arange(n) % 2, "age": rng.normal(50, 10, n), "score": rng.normal(size=n)}
    )
    end = rng.uniform(1, 3, n)
    rate = 2.4 * rng.gamma(2, 0.5, n) * np.exp((x - [0, 50, 0]) @ [-0.4, 0.01, 0.2])
    who = np.repeat(np.arange(n), rng.poisson(rate * end))
    events = pd.DataFrame({"id": who, "t": end[who] * rng.uniform(size=len(who)), "event": 1})
    rows = pd.concat([events, pd.DataFrame({"id": np.arange(n), "t": end, "event": 0})])
    rows = rows.sort_values(["id", "t"], ignore_index=True)
    return rows.assign(start=rows.groupby("id")["t"].shift(fill_value=0)).join(x, on="id")


def time_cox(data):
    seconds = np.inf
    for _ in range(3):
        began = time.process_time()
        result = pcm.cox(FORMULA, data).fit()
        found = np.append(result.params, result.bse)
        seconds = min(seconds, time.process_time() - began)
    return seconds, found


def time_phreg(data):
    with tempfile.TemporaryDirectory() as folder:
        table, script = Path(folder, "trial.csv"), Path(folder, "phreg.R")
        data.to_csv(table, index=False)
        script.write_text(PHREG)
        run = subprocess.run(["Rscript", script, table], capture_output=True, text=True, check=True)
    seconds, *found = np.loadtxt(io.StringIO(run.stdout))
    return seconds, np.array(found)


def against_phreg():
    rows = []
    for n in SUBJECTS:
        data = trial(n)
        (ours, found), (theirs, expected) = time_cox(data), time_phreg(data)
        rows.append(
            {
                "subjects": n,
                "event times": data.loc[data["event"] == 1, "t"].nunique(),
                "cox, s": ours,
                "phreg, s": theirs,
                "times as fast": theirs / ours,
                "largest difference": f"{np.abs(found - expected).max():.0e}",
            }
        )
    table = pd.DataFrame(rows)
    small, large = table["cox, s"]
    checks = {
        "cox is at least 4 times as fast as phreg": table["times as fast"].min() >= 4,
        "ten times the data costs at most 12 times": large <= 12 * small,
        "estimates and errors agree to 1e-6": max(map(float, table["largest difference"])) <= 1e-6,
    }
    table.attrs["missed"] = [target for target, met in checks.items() if not met]
    return table


TABLES = {"against_phreg": against_phreg}
