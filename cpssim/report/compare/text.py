"""A comparison's scores as tables, for the terminal and the page."""

import pandas as pd


def by_features(results: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """The results on raw and on derived features. `auto` may choose the latter anew at each p."""
    parts = (part for _, part in results.groupby(results["features"] != "raw"))
    return {" or ".join(part["features"].unique()): part for part in parts}


def score_table(results: pd.DataFrame, score: str) -> pd.DataFrame:
    """A row for each method and kind of features, and a column for each p."""
    rows = [
        {"method": method, "features": features}
        | {f"p = {p:g}": f"{value:.3f}" for p, value in zip(one["p"], one[score], strict=True)}
        for features, part in by_features(results).items()
        for method, one in part.groupby("method", sort=False)
    ]
    return pd.DataFrame(rows).fillna("")
