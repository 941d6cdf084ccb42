"""Rebuild the bundled bladder table from R's survival package (Debian: r-cran-survival)."""

from pathlib import Path

import pandas as pd
from survival_tables import read_survival

TARGET = Path(__file__).parents[1] / "panelcount" / "datasets" / "bladder.csv"


def build() -> pd.DataFrame:
    rows = read_survival("bladder1").query("stop > 0")
    # A recurrence whose number of tumours was not recorded had at least one.
    tumours = rows["rtumor"].fillna(1).where(rows["status"] == 1, 0).astype(int)
    rows = rows.assign(N=tumours).rename(columns={"stop": "t", "treatment": "treat"})
    return rows[["id", "t", "N", "treat", "number", "size"]]


if __name__ == "__main__":
    build().to_csv(TARGET, index=False, lineterminator="\n")
