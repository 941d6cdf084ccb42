"""Rebuild the bundled CGD table from R's survival package."""

from pathlib import Path

import pandas as pd
from survival_tables import read_survival

TARGET = Path(__file__).parents[1] / "panelcount" / "datasets" / "cgd.csv"


def build() -> pd.DataFrame:
    names = {"tstop": "t", "status": "event", "propylac": "antibiotics", "hos.cat": "hospital"}
    rows = read_survival("cgd").rename(columns=names).sort_values(["id", "t"])
    # Each row begins where the last ended, so the table needs no column of starts.
    assert (rows["tstart"] == rows.groupby("id")["t"].shift(fill_value=0)).all()
    rows["treat"] = rows["treat"].replace({"rIFN-g": "interferon"})
    patient = ["treat", "sex", "age", "height", "weight", "inherit", "steroids", "antibiotics"]
    return rows[["id", "t", "event", *patient, "center", "hospital"]]


if __name__ == "__main__":
    build().to_csv(TARGET, index=False, lineterminator="\n")
