"""A linear model of a plant with a state, about its operating point."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from cpssim.numerics.arrays import Floats

_NEGLIGIBLE, _MARGIN = 1e-10, 1e-7
_RESPONSE_STEPS = 64


@dataclass(frozen=True, eq=False)
class StateModel:
    """With x̃ = x − `operating_state` and ũ = u − `operating_input`,

        x̃_{k+1} = A·x̃_k + B·ũ_k + drift + w_k,    y_k = `operating_output` + C·x̃_k + D·ũ_k + v_k.

    `process_noise` is the covariance of w. The drift is 0 if the operating point is an equilibrium.
    """

    a: Floats
    b: Floats
    c: Floats
    d: Floats
    drift: Floats
    process_noise: Floats
    operating_state: Floats
    operating_input: Floats
    operating_output: Floats
    sample_time: float | None = None
    """Set only until it is `sampled`: the first equation then gives dx̃/dt."""

    def sampled(self) -> "StateModel":
        """Through a zero-order hold: exp([[A, B, drift], [0, 0, 0]]·T) holds the discrete three."""
        if self.sample_time is None:
            return self
        from scipy import linalg

        driving = np.column_stack([self.b, self.drift]) * self.sample_time
        sizes = np.abs(driving).max(axis=0)  # a large B would cost e^{AT} its accuracy
        top = np.hstack([self.a * self.sample_time, driving / np.where(sizes > 0, sizes, 1.0)])
        with np.errstate(all="ignore"):
            held = linalg.expm(np.pad(top, ((0, len(sizes)), (0, 0))))[: len(top)]
            a, driving = held[:, : len(top)].copy(), held[:, len(top) :] * sizes
        b, drift = driving[:, :-1].copy(), driving[:, -1].copy()
        return dataclasses.replace(self, a=a, b=b, drift=drift, sample_time=None)

    @property
    def operating_point(self) -> Floats:
        return np.append(self.operating_state, self.operating_input)

    @property
    def spectral_radius(self) -> float:
        return float(np.abs(np.linalg.eigvals(self.a)).max())

    def peak_response(self, left: Floats, right: Floats) -> Floats:
        """Each entry's largest size in left·Aᵏ·right over the first steps, less any growth of the
        fastest mode. It relates the scales of inputs, states and outputs, whatever their units.
        """
        a, peak = self.a / max(self.spectral_radius, 1.0), np.abs(left @ right)
        for _ in range(len(a) + _RESPONSE_STEPS):
            left, right = (left @ a, right) if len(left) < len(right.T) else (left, a @ right)
            peak = np.maximum(peak, np.abs(left @ right))
        return peak


def unreachable_pole(a: Floats, b: Floats) -> complex | None:
    """A pole on or outside the unit circle that B cannot move, or None if (A, B) is stabilisable.

    With Aᵀ and Cᵀ it tests detectability. The poles that B cannot move are those of A on the
    complement of span{B, AB, A²B, …}, whose basis is grown orthonormally.
    """
    from scipy import linalg

    balanced, (scales, _) = linalg.matrix_balance(a, permute=False, separate=True)
    step = balanced - np.eye(len(a))  # it spans the same, and is not swamped by fast sampling
    step /= np.linalg.norm(step, 2) or 1.0
    fresh = b / scales[:, None]
    fresh = fresh / np.maximum(np.linalg.norm(fresh, axis=0), np.finfo(float).tiny)
    rest = np.eye(len(a))
    while rest.size and fresh.size:
        directions, sizes, _ = np.linalg.svd(rest.T @ fresh)
        rank = int(np.sum(sizes > _NEGLIGIBLE))
        fresh, rest = step @ rest @ directions[:, :rank], rest @ directions[:, rank:]
    worst = max(np.linalg.eigvals(rest.T @ balanced @ rest), key=abs, default=0.0)
    return complex(worst) if abs(worst) >= 1 - _MARGIN else None


def pole_in_words(pole: complex) -> str:
    return f"{pole.real:.6g}" + (f" ± {abs(pole.imag):.6g}j" if abs(pole.imag) > _MARGIN else "")


def in_figures(values: Floats) -> list[float]:
    """To four significant figures, since the units may be small, and with no rounding error."""
    values = np.where(np.abs(values) > 1e-13 * np.abs(values).max(), values, 0.0)
    return [float(f"{value:.4g}") for value in values]
