"""Features from a small causal Transformer, trained through the tamper-aware likelihood.

This is the only module that imports torch.
"""

import copy
from collections.abc import Callable

import numpy as np
import torch
from torch import nn
from torch.nn import functional

from cpssim.audit.features import Signals
from cpssim.audit.model import FlagModel
from cpssim.numerics.arrays import Integers

_WIDTH, _HEADS, _LAYERS = 32, 4, 2
_SPAN = 64  # rows scored in one window, after the rows that are only its context
_BATCH = 12  # windows
_EPOCHS, _LEAST_STEPS, _MOST_STEPS = 40, 300, 1200
_CHECK_EVERY = 50  # steps
_LEARNING_RATE = 5e-3


class _Layer(nn.Module):
    """Self-attention with a learnt bias for each lag, then a feed-forward network."""

    def __init__(self, reach: int) -> None:
        super().__init__()
        self.project = nn.Sequential(nn.LayerNorm(_WIDTH), nn.Linear(_WIDTH, 3 * _WIDTH))
        self.merge = nn.Linear(_WIDTH, _WIDTH)
        self.feed = nn.Sequential(
            nn.LayerNorm(_WIDTH),
            nn.Linear(_WIDTH, 2 * _WIDTH),
            nn.GELU(),
            nn.Linear(2 * _WIDTH, _WIDTH),
        )
        # The heads start with memories of different lengths.
        decay = torch.logspace(0, -1.5, _HEADS)
        self.lag_bias = nn.Parameter(-decay[:, None] * torch.arange(reach + 1))

    def forward(self, tokens: torch.Tensor, lags: torch.Tensor, mask: torch.Tensor) -> torch.Tensor:
        heads = self.project(tokens).unflatten(-1, (3, _HEADS, -1)).permute(2, 0, 3, 1, 4)
        attended = functional.scaled_dot_product_attention(*heads, self.lag_bias[:, lags] + mask)
        tokens = tokens + self.merge(attended.transpose(1, 2).flatten(2))
        return tokens + self.feed(tokens)


class _Encoder(nn.Module):
    """Each layer attends to a row and the `reach` rows before it in the same stretch."""

    def __init__(self, signal_count: int, reach: int) -> None:
        super().__init__()
        self.reach = reach
        self.embed = nn.Linear(signal_count, _WIDTH)
        self.layers = nn.ModuleList(_Layer(reach) for _ in range(_LAYERS))
        self.head = nn.Linear(_WIDTH, 1)

    def forward(self, signals: Signals, firsts: Integers) -> torch.Tensor:
        """Windows × _SPAN × _WIDTH: the states of the rows from each of `firsts` on."""
        offsets = np.arange(-_LAYERS * self.reach, _SPAN)
        rows = firsts[:, None] + offsets
        inside = np.clip(rows, 0, len(signals.starts) - 1)
        stretch = torch.from_numpy(np.where(rows == inside, signals.starts[inside], -1))
        lags = torch.from_numpy(offsets[:, None] - offsets)
        seen = (lags >= 0) & (lags <= self.reach) & (stretch[:, :, None] == stretch[:, None, :])
        mask = torch.where(seen, 0.0, -torch.inf)[:, None]
        tokens = self.embed(torch.from_numpy(signals.values[inside]))
        for layer in self.layers:
            tokens = layer(tokens, lags.clamp(0, self.reach), mask)
        return tokens[:, -_SPAN:]


class _Loss(nn.Module):
    """The mean of −log P(reported flag), where P(raised) = (1 − p − q)·σ(score) + q."""

    def __init__(self, pilot: FlagModel, p: float | None, q: float | None) -> None:
        super().__init__()
        self.given = p, q
        start = torch.tensor([pilot.p, pilot.q, 1 - pilot.p - pilot.q], dtype=torch.float32)
        self.logits = nn.Parameter(start.clamp(min=0.003).log())

    def forward(self, scores: torch.Tensor, flags: torch.Tensor) -> torch.Tensor:
        # The free rates and the contrast share what the given rates leave of 1.
        fixed = torch.tensor([rate or 0.0 for rate in (*self.given, None)])
        free = torch.tensor([rate is None for rate in (*self.given, None)])
        shares = torch.where(free, self.logits, -torch.inf).softmax(0)
        _, q, contrast = fixed + (1 - fixed.sum()) * shares
        raised = (contrast * scores.sigmoid() + q).clamp(1e-6, 1 - 1e-6)
        known = ~flags.isnan()
        total = functional.binary_cross_entropy(raised[known], flags[known], reduction="sum")
        return total / known.sum().clamp(min=1)


class Transformer:
    """The encoder's last state at each row. Only the flags of the `training` rows are seen.

    The rates start from those of `pilot`. A seventh of the training rows decides when to stop.
    """

    width = _WIDTH

    def __init__(self, signals: Signals, reach: int, seed: int) -> None:
        self.signals = signals
        self._rng = np.random.default_rng(seed)
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(seed)
            self._encoder = _Encoder(signals.width, reach)

    def train(
        self,
        flags: np.ndarray,
        training: Integers,
        pilot: FlagModel,
        rates: tuple[float | None, float | None],
        progress: Callable[[float], None],
    ) -> "Transformer":
        held = np.arange(len(training)) // min(4 * _SPAN, len(training) // 14 + 1) % 7 == 3
        fitted, validation = (self._only(flags, training[part]) for part in (~held, held))
        check_windows = self._rng.permutation(np.unique(training[held] // _SPAN))[:200] * _SPAN
        steps = int(np.clip(_EPOCHS * len(training) / (_BATCH * _SPAN), _LEAST_STEPS, _MOST_STEPS))
        loss = _Loss(pilot, *rates)
        groups = [{"params": self._encoder.parameters()}, {"params": loss.parameters()}]
        optimiser = torch.optim.AdamW(groups, weight_decay=0.05)
        optimiser.param_groups[1]["weight_decay"] = 0.0
        schedule = torch.optim.lr_scheduler.OneCycleLR(
            optimiser, _LEARNING_RATE, total_steps=steps, pct_start=0.1
        )
        best, kept = np.inf, self._encoder
        for step in range(1, steps + 1):
            firsts = np.maximum(self._rng.choice(training[~held], _BATCH) - _SPAN // 2, 0)
            optimiser.zero_grad()
            self._cost(loss, fitted, firsts).backward()
            nn.utils.clip_grad_norm_(self._encoder.parameters(), 1.0)
            optimiser.step()
            schedule.step()
            if step % _CHECK_EVERY == 0:
                with torch.no_grad():
                    cost = float(self._cost(loss, validation, check_windows))
                if cost < best:
                    best, kept = cost, copy.deepcopy(self._encoder)
                progress(step / steps)
        self._encoder = kept
        return self

    def __call__(self, rows: Integers) -> np.ndarray:
        windows, window_of = np.unique(rows // _SPAN, return_inverse=True)
        states = np.empty((len(windows), _SPAN, _WIDTH), np.float32)
        with torch.no_grad():
            for first in range(0, len(windows), 64):
                part = slice(first, first + 64)
                states[part] = self._encoder(self.signals, windows[part] * _SPAN).numpy()
        return states[window_of, rows % _SPAN]

    def _only(self, flags: np.ndarray, rows: Integers) -> np.ndarray:
        shown = np.full(len(flags) + _SPAN, np.nan, np.float32)
        shown[rows] = flags[rows]
        return shown

    def _cost(self, loss: _Loss, flags: np.ndarray, firsts: Integers) -> torch.Tensor:
        scores = self._encoder.head(self._encoder(self.signals, firsts))[..., 0]
        return loss(scores, torch.from_numpy(flags[firsts[:, None] + np.arange(_SPAN)]))
