"""What `cpssim watch` shows of a run: a picture that fits the terminal, or a plain line."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from rich.console import Console, Group
from rich.text import Text

from cpssim.cli.terminal import printable
from cpssim.model.recorder import BIT_SENT, PROBE_SENT, SQUARED_ERROR
from cpssim.model.state import FIRST_UNSAFE_STEP
from cpssim.numerics.arrays import NO_BIT, Floats
from cpssim.sensors.words import BITS
from cpssim.simulation import Simulation

_LEVELS, _ASCII_LEVELS = "▁▂▃▄▅▆▇█", "_.-~=+*#"
_LABEL, _NUMBER, _GAUGE = 23, 11, 12  # widths
_OTHER_LINES = 13  # than those of the sensors and the estimates
_RECENT_STEPS, _BITS_IN_A_LINE, _NUMBERS_IN_A_LINE = 100, 16, 4
_LEAST_ERROR = 1e-4  # of the largest, that the bars tell apart
_NEAR = 0.75  # of the way to a limit


class Dashboard:
    """It reads the record of a traced run, which has a row for each step."""

    def __init__(self, simulation: Simulation, title: str) -> None:
        self.simulation, self.title, self._system = simulation, title, simulation._system
        self.steps = self._system.steps
        attackers = [part for link in self._system.downlink.links for part in link.attackers]
        self._attackers = [*dict.fromkeys(map(_attacker_in_words, attackers))]
        self._levels, self._unit = _LEVELS, "packets" if self._system.is_coded else "bits"

    @property
    def _record(self) -> Any:
        return self.simulation._run.model.recorder.record

    @property
    def _estimated(self) -> int:
        """The rows that have an estimate. That of θ waits for its step's bits."""
        if self._system.dynamics or self.simulation.ended:
            return self.simulation.now
        return max(min(self.simulation.now - self._system.lag, self.steps - 1), 0)

    def _bits(self, steps: int, column: int = BIT_SENT) -> tuple[Floats, Floats]:
        """As sent and as received in the latest steps, by step and sensor. They may be words, and
        one that lacks a bit, or was never sent, is NO_BIT.
        """
        now = self.simulation.now
        rows = self._record.sensors[max(now - steps, 0) : now, :, column : column + 2]
        rows = np.where(rows > BITS, NO_BIT, rows)
        return rows[..., 0], rows[..., 1]

    def _damage(self, steps: int) -> str:
        words = []
        for name, column in ((self._unit, BIT_SENT), ("probes", PROBE_SENT)):
            sent, received = self._bits(steps, column)
            if count := np.count_nonzero(sent != NO_BIT):
                lost = np.count_nonzero((sent != NO_BIT) & (received == NO_BIT))
                flipped = np.count_nonzero((sent != NO_BIT) & (sent != received)) - lost
                words.append(f"{name} {flipped / count:.0%} flipped, {lost / count:.0%} lost")
            if injected := np.count_nonzero((sent == NO_BIT) & (received != NO_BIT)):
                words.append(f"{injected:,} {name} injected")
        return "; ".join(words) or "no bit has arrived"

    def _detectors(self) -> Iterator[tuple[str, int | None]]:
        names = (part.shared.label or part.kind for part in self._system.detectors)
        return zip(names, self.simulation.alarms, strict=True)

    def events(self) -> list[str]:
        """What has happened so far, in order."""
        events = [(step, f"alarm from {name}") for name, step in self._detectors() if step]
        if self._system.dynamics and (step := int(self._record.harm[FIRST_UNSAFE_STEP])):
            events.append((step, "the state left its safe set"))
        if self.simulation.ended and self.simulation.now < self.steps:
            events.append((self.simulation.now, "the state diverged, which ends the run"))
        return [f"At step {step:,}: {what}" for step, what in sorted(events)]

    def line(self, steps: int) -> str:
        """The present, and the damage of the latest `steps`."""
        sent, received = (_digits(bits[:, 0]) for bits in self._bits(_BITS_IN_A_LINE))
        words = [f"step {self.simulation.now:,}: sent {sent}, received {received}"]
        words.append(self._damage(steps))
        if rows := self._estimated:
            truth, estimate = self._record.truth[rows - 1], self._record.estimate[rows - 1]
            name = "state" if self._system.dynamics else "truth"
            words.append(f"{name} {_listed(truth)}, estimate {_listed(estimate)}")
        return "; ".join(words)

    def picture(self, console: Console) -> Group:
        self._levels = _ASCII_LEVELS if console.options.ascii_only else _LEVELS
        width, room = max(console.width, 60), console.height - _OTHER_LINES
        rows, sensors = len(self._system.estimands), len(self._system.sensors)
        sensors = max(1, min(sensors, (room - min(rows, 4)) // 3))
        lines = [
            *self._heading(width),
            *self._links(width - _LABEL, sensors),
            *self._attack(width - _LABEL),
            *self._estimates(width, max(1, room - 3 * sensors)),
            *self._alarms(),
        ]
        for line in lines:
            line.no_wrap, line.overflow = True, "crop" if console.options.ascii_only else "ellipsis"
        return Group(*lines)

    def _heading(self, width: int) -> Iterator[Text]:
        count = f"  step {self.simulation.now:,} of {self.steps:,}"
        yield Text.assemble((_fitted(self.title, width - len(count)), "bold"), count)
        done = width * self.simulation.now // self.steps
        rule = "━" if self._levels is _LEVELS else "="
        yield Text.assemble((rule * done, "cyan"), ("-" * (width - done), "dim"))

    def _links(self, width: int, shown: int) -> Iterator[Text]:
        sensors = self._system.sensors
        of = f", {shown} of {len(sensors):,}" * (shown < len(sensors))
        key = "latest measurements (^ flipped, x lost, . under way)"
        if self._system.is_coded:
            key = "words, mod 16 (^ flipped, x lost, + injected, . none)"
        yield _row(f"Sensors{of}", key, "dim", "bold")
        every_sent, every_received = self._bits(width)
        for sensor, sent, received in zip(
            sensors[:shown], every_sent.T, every_received.T, strict=False
        ):
            outcomes = [sent == received, received == NO_BIT, sent == NO_BIT]
            marks = np.select(outcomes, [" ", "x", "+"], "^")
            arrived = Text(_digits(received))
            for place in np.flatnonzero(sent != received).tolist():
                arrived.stylize("bold red", place, place + 1)
            yield _row(f"  {_fitted(sensor.name, _LABEL - 12)} sent", _digits(sent))
            yield _row(f"{'':{_LABEL - 9}}received", arrived)
            yield _row("", "".join(marks), "red")

    def _attack(self, width: int) -> Iterator[Text]:
        yield _row("Attack", "; ".join(self._attackers) or "none", "", "bold")
        yield _row(f"  last {_RECENT_STEPS} steps", self._damage(_RECENT_STEPS))
        sent, received = self._bits(self.steps)
        spoilt = self._over_the_run((sent != received).mean(axis=1), width)
        yield _row("  over the run", self._bars(np.where(spoilt, spoilt, np.nan), 0, 1), "red")
        yield Text()

    def _estimates(self, width: int, most: int) -> Iterator[Text]:
        dynamics, record, rows = self._system.dynamics, self._record, self._estimated
        names = dynamics.names if dynamics else self._system.estimands
        limited = bool(dynamics and np.isfinite(dynamics.safe).any())
        width -= _LABEL + 2 * _NUMBER + (_GAUGE + _NUMBER) * limited
        heads = f"{'truth':<{_NUMBER}}{'estimate':<{_NUMBER}}"
        heads += f"{'to its limit':<{_GAUGE + _NUMBER}}" * limited
        heads += "over the run" if dynamics else "log of the error, over the run"
        of = f", {most} of {len(names)}" * (most < len(names))
        yield _row(("States" if dynamics else "Theta") + of, heads, "dim", "bold")
        for i, name in enumerate(names[: most if rows else 0]):
            truth, estimate = record.truth[:rows, i], record.estimate[:rows, i]
            line = _row(f"  {name}", f"{truth[-1]:<{_NUMBER}.4g}{estimate[-1]:<{_NUMBER}.4g}")
            if dynamics and limited:
                line += self._gauge(truth[-1], dynamics.model.operating_state[i], dynamics.safe[i])
            history = self._over_the_run(truth if dynamics else np.abs(estimate - truth), width)
            history = (
                history if dynamics else np.log(history.clip(_LEAST_ERROR * history.max() or 1))
            )
            yield line + Text(self._bars(history, history.min()), "cyan")
        error = f"{record.scores[rows - 1, SQUARED_ERROR]:.3g}" if rows else ""
        yield _row("  squared error", error)
        yield Text()

    def _gauge(self, value: float, resting: float, safe: Floats) -> Text:
        """How far the state has gone from its operating point to the limit on that side."""
        low, high = safe
        limit = high if math.isinf(low) or (value >= resting and math.isfinite(high)) else low
        if math.isinf(limit):
            return Text(" " * (_GAUGE + _NUMBER))
        is_safe = low <= value <= high
        share = min(max((value - resting) / (limit - resting or math.inf), 0), 1) if is_safe else 1
        filled = round(share * _GAUGE)
        style = "bold red" if not is_safe else "yellow" if share > _NEAR else "green"
        words = f" {limit:.3g}" + " OUT" * (not is_safe)
        bar = (self._levels[-1] * filled, style), ("." * (_GAUGE - filled), "dim")
        return Text.assemble(*bar, (f"{words:<{_NUMBER}}", "" if is_safe else style))

    def _alarms(self) -> Iterator[Text]:
        alarms = [
            Text(printable(f"{name}: ALARM at step {step:,}"), "bold red")
            if step
            else Text(printable(f"{name}: quiet"), "green")
            for name, step in self._detectors()
        ]
        yield _row("Alarms", Text("; ").join(alarms) or "there is no detector", "", "bold")
        if harms := [event for event in self.events() if ": alarm from " not in event]:
            yield _row("Harm", harms[-1], "bold red", "bold")

    def _over_the_run(self, values: Floats, width: int) -> Floats:
        """Their means in as many of `width` equal stretches of the whole run as they reach."""
        starts = np.unique(np.arange(width) * self.steps // width)
        starts = starts[starts < len(values)]
        with np.errstate(all="ignore"):
            return np.add.reduceat(values, starts) / np.diff(starts, append=len(values))

    def _bars(self, values: Floats, low: float, high: float | None = None) -> str:
        """A blank stands for what is not a number."""
        finite = np.isfinite(values)
        high = values[finite].max(initial=low) if high is None else high
        shares = (np.where(finite, values, low) - low) / (high - low or 1.0)
        levels = np.nan_to_num(shares * len(self._levels)).clip(0, len(self._levels) - 1)
        return "".join(np.where(finite, np.array([*self._levels])[levels.astype(int)], " "))


def _attacker_in_words(part: Any) -> str:
    keys = part.shared
    words = (keys.label or part.kind) + f" from step {keys.start:,}" * (keys.start > 1)
    return words + (f" until step {keys.stop:,}" if keys.stop else "")


def _row(label: str, content: Text | str, style: str = "", label_style: str = "") -> Text:
    content = Text(printable(content), style) if isinstance(content, str) else content
    return Text.assemble((_fitted(label, _LABEL - 1) + " ", label_style), content)


def _fitted(words: str, width: int) -> str:
    text = Text(" ".join(printable(words).splitlines()))
    text.truncate(width, overflow="crop", pad=True)
    return text.plain


def _digits(bits: Floats) -> str:
    """A bit that is lost or still under way is a dot."""
    return "".join("." if bit == NO_BIT else f"{int(bit):x}"[-1] for bit in bits.tolist())


def _listed(values: Floats) -> str:
    listed = ", ".join(f"{value:.4g}" for value in values[:_NUMBERS_IN_A_LINE])
    return f"[{listed}{', ...' * (len(values) > _NUMBERS_IN_A_LINE)}]"
