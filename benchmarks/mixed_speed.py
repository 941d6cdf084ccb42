"""Time a random intercept against glmmTMB on scenario 1 of Hua and Zhang (2012).

Run: python benchmarks/mixed_speed.py [subjects, default 10000]

Both go from a formula to model-based standard errors; the times are CPU seconds with warm imports.
The target is to be 5 times faster.
"""

import shutil
import subprocess
import sys
import time

import numpy as np

import panelcount as pcm

FIXED = "N ~ when + z1 + z2 + z3"
PEER = """
if (!suppressWarnings(require(glmmTMB, quietly = TRUE))) quit(status = 3)
d <- read.csv(file("stdin"))
spent <- system.time(m <- glmmTMB(%s + offset(log(length)) + (1 | id), d, poisson))
cat(sum(spent[1:2]), -m$fit$objective, coef(summary(m))$cond[, 1:2], VarCorr(m)$cond$id)
"""


def main(n_subjects: int) -> None:
    data = pcm.simulate.hua_zhang(1, n_subjects, seed=0)
    data["length"] = data["t"] - data.groupby("id")["t"].shift(fill_value=0)
    data["when"] = np.log(data["t"] - data["length"] / 2)
    times = []
    for _ in range(3):
        began = time.process_time()
        res = pcm.mixed(FIXED, data).fit("naive")
        times.append(time.process_time() - began)
    print(f"panelcount: {np.median(times):.2f} s")
    command = ["Rscript", "-e", PEER % FIXED]
    peer = shutil.which("Rscript") and subprocess.run(
        command, input=data.to_csv(), capture_output=True, text=True
    )
    if not peer or peer.returncode == 3:
        print("Skipped the comparison, which needs R and glmmTMB.")
        return
    peer.check_returncode()
    spent, llf, *theirs = map(float, peer.stdout.split())
    ours = np.concatenate([res.params, res.bse, res.cov_re.to_numpy().ravel()])
    print(f"glmmTMB: {spent:.2f} s, {spent / np.median(times):.1f} times as long")
    print(f"Log likelihoods: {res.llf:.3f} and {llf:.3f}")
    print(f"Largest difference in estimates and errors: {np.abs(ours - theirs).max():.1e}")


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 10_000)
