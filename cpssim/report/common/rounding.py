"""Numbers rounded for reading, on the terminal and the page."""

import math
from decimal import Decimal

import pandas as pd


def with_error(value: float, error: float = math.nan) -> str:
    """A value rounded to the two leading digits of its standard error."""
    if math.isnan(value):
        return ""
    if error == math.inf > abs(value):
        return f"{two_digits(value)} ± inf"
    if not 1e-12 * abs(value) < error < math.inf:
        return f"{value:.0f}" if 1e4 <= abs(value) < 1e12 and value % 1 == 0 else f"{value:.4g}"
    last = _exponent(error) - 1  # the power of ten of the last digit shown
    power = 0 if -7 <= last <= 3 else _exponent(max(abs(value), error))
    rounded = (
        Decimal(float(x)).quantize(Decimal(1).scaleb(last)).scaleb(-power) for x in (value, error)
    )
    return " ± ".join(f"{x:zf}" + (f"e{power:+03}" if power else "") for x in rounded)


def _exponent(size: float) -> int:
    """Of `size` rounded to two digits, which may carry it over a power of ten."""
    return int(f"{size:.1e}".partition("e")[2])


def percent(share: float, error: float = 0.0) -> str:
    """Rounded, but never to 0% or 100% unless it is that."""
    if pd.isna(share):
        return ""
    share = min(max(share, 0.001), 0.999) if 0 < share < 1 else share
    return f"{share:.1%}".replace(".0%", "%") + (f" ± {error:.1%}" if error > 0 else "")


def fine_percent(share: float, error: float) -> str:
    """Rounded to its error, for a share that may be far below 0.1%."""
    return (
        "" if math.isnan(share) else with_error(100 * share, 100 * error).replace(" ±", "% ±") + "%"
    )


def two_digits(value: float) -> str:
    """Or more, where that spares an exponent."""
    return f"{value:.0f}" if 10 <= abs(value) < 1e5 else f"{value:.2g}".replace("inf", "∞")
