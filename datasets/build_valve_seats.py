"""Rebuild the bundled valve seat table from R's survival package."""

from pathlib import Path

import pandas as pd
from survival_tables import read_survival

TARGET = Path(__file__).parents[1] / "panelcount" / "datasets" / "valve_seats.csv"


def build() -> pd.DataFrame:
    rows = read_survival("valveSeat").rename(columns={"time": "t", "status": "event"})
    return rows.sort_values(["id", "t", "event"], ascending=[True, True, False])


if __name__ == "__main__":
    build().to_csv(TARGET, index=False, lineterminator="\n")
