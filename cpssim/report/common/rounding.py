"""Numbers rounded for reading, on the terminal and the page."""

import math

import pandas as pd


def with_error(value: float, error: float = math.nan) -> str:
    """A value rounded to the two leading digits of its standard error."""
    if math.isnan(value):
        return ""
    if math.isnan(error) or error <= 1e-12 * abs(value):
        return f"{value:.4g}"
    decimals = 1 - math.floor(math.log10(error))
    if -3 <= decimals <= 7:
        return f"{value:.{max(decimals, 0)}f} ± {error:.{max(decimals, 0)}f}"
    return f"{value:.4g} ± {error:.2g}"


def percent(share: float) -> str:
    """Rounded, but never to 0% or 100% unless it is that."""
    if pd.isna(share):
        return ""
    share = min(max(share, 0.001), 0.999) if 0 < share < 1 else share
    return f"{share:.1%}".replace(".0%", "%")


def two_digits(value: float) -> str:
    """Or more, where that spares an exponent."""
    return f"{value:.0f}" if 10 <= value < 1e5 else f"{value:.2g}"
