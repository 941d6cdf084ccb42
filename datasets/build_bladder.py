"""Rebuild the bundled bladder table from R's survival package (Debian: r-cran-survival)."""

import io
import subprocess
from pathlib import Path

import pandas as pd

TARGET = Path(__file__).parents[1] / "panelcount" / "datasets" / "bladder.csv"


def build() -> pd.DataFrame:
    command = ["Rscript", "-e", "write.csv(survival::bladder1, row.names = FALSE)"]
    text = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    rows = pd.read_csv(io.StringIO(text), na_values=".").query("stop > 0")
    # A recurrence whose number of tumours was not recorded had at least one.
    tumours = rows["rtumor"].fillna(1).where(rows["status"] == 1, 0).astype(int)
    rows = rows.assign(N=tumours).rename(columns={"stop": "t", "treatment": "treat"})
    return rows[["id", "t", "N", "treat", "number", "size"]]


if __name__ == "__main__":
    build().to_csv(TARGET, index=False, lineterminator="\n")
