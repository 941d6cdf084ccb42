"""Rebuild the bundled table of bladder recurrences and deaths from R's survival package."""

from pathlib import Path

import pandas as pd
from survival_tables import read_survival

TARGET = Path(__file__).parents[1] / "panelcount" / "datasets" / "bladder_recurrences.csv"


def build() -> pd.DataFrame:
    rows = read_survival("bladder1").query("stop > 0")
    # Each row begins where the last ended, so the table needs no column of starts.
    assert (rows["start"] == rows.groupby("id")["stop"].shift(fill_value=0)).all()
    rows = rows.assign(
        event=(rows["status"] == 1).astype(int), death=(rows["status"] >= 2).astype(int)
    ).rename(columns={"stop": "t", "treatment": "treat"})
    return rows[["id", "t", "event", "death", "treat", "number", "size"]]


if __name__ == "__main__":
    build().to_csv(TARGET, index=False, lineterminator="\n")
