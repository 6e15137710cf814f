"""Compiling a run's parts, and joining them to the loop."""

from typing import Any

import numpy as np

from cpssim.compiler.program import Running, forget_users_code, start, survey
from cpssim.compiler.reach import Reach
from cpssim.compiler.refusals import Refusal
from cpssim.engines.compiled.estimate import (
    Current,
    Estimate,
    Guarded,
    LossPublishingAdapter,
    Published,
    PublishingAdapter,
    Whole,
)
from cpssim.engines.compiled.loop import Loop
from cpssim.estimators.base import hears_of_losses
from cpssim.model.assembly import Model
from cpssim.model.parts import Parts

_trusted_surveys: dict[Any, Reach] = {}
_NO_ENTRIES = np.zeros((0, 2), np.int64)


def release(started: list[Running]) -> None:
    """Give objects their state back from compiled code's memory."""
    while started:
        started.pop().finish()


class Wiring:
    """It reads users' code once, so make a new one wherever that may have been edited."""

    def __init__(self) -> None:
        self._surveys: dict[Any, Reach] = {}
        self._earlier, self.reuse = dict[int, Running](), True
        """With `reuse`, built-in parts are trusted to keep their attributes' types."""
        forget_users_code()

    def connect(self, model: Model, loop: Loop) -> list[Running]:
        """Hand the parts, and last the loop, to compiled code, until they are released."""
        parts = model.parts
        published, copies = self._publish(parts, loop.now + 1)
        adapters = model.adapters(lambda part, name: self._source(parts, published, part, name))
        if copies or parts.system.setup.noise_fitted:
            kind = LossPublishingAdapter if hears_of_losses(parts.estimator) else PublishingAdapter
            publishing = kind(adapters.estimator, published, copies)
            adapters = adapters._replace(estimator=publishing)
        readers = adapters.controller, *adapters.rules, *adapters.detectors
        joined = [one for one in readers if isinstance(one.source, Whole)]
        others = *readers, adapters.plant, *adapters.attackers, *adapters.encoders
        started, entries = list[Running](), dict[Any, Any]()
        for group in (
            [adapters.estimator, *joined],
            *([one] for one in others if one not in joined),
        ):
            try:
                entries.update(zip(group, self._start(started, group).entries(), strict=True))
            except Refusal as refusal:
                release(started)
                refusal.owner = " or ".join(dict.fromkeys(type(one.part).__name__ for one in group))
                raise
        model.calls.bind(
            adapters,
            lambda adapter, name: entries[adapter][adapter.entries.index(name)],
            lambda several: np.array(several, np.int64) if several else _NO_ENTRIES,
        )
        model.recorder.source = Current(published.theta)
        self._start(started, [loop])
        return started

    def users_code(self) -> list[Reach]:
        """That of the programs last connected which hold any."""
        reaches = (running.program.reach for running in self._earlier.values())
        return [reach for reach in reaches if not reach.trusted]

    def _start(self, started: list[Running], roots: list[Any]) -> Running:
        earlier = self._earlier if self.reuse else {}
        running = earlier[len(started)] = start(roots, earlier.get(len(started)))
        started.append(running)
        return running

    def _source(self, parts: Parts, published: Published, part: Any, method: str) -> Any:
        """As little of the estimator as a part's code names."""
        reach = self._survey(part, method)
        asked = reach.foreign
        if any(hasattr(parts.estimator, name) for name in asked.difference(Estimate._fields)):
            return (Whole if reach.trusted else Guarded)(parts.estimator)
        return published if "theta_covariance" in asked else published.without_covariance()

    def _publish(self, parts: Parts, step: int) -> tuple[Published, bool]:
        """The estimate, and whether it is a copy. Trusted code changes its own only in place."""
        estimator, size = parts.estimator, parts.system.setup.size
        if parts.system.dynamics:  # whoever reads the state is compiled with its estimator
            return Published(np.zeros(0), np.zeros((0, 0)), np.zeros(1, bool), np.zeros(1)), False
        methods = "update", "tell_rates", "flip_rates", *["missed"] * hears_of_losses(estimator)
        copies = not self._survey(estimator, *methods).trusted
        theta = parts.estimate(step).copy() if copies else estimator.theta
        given = estimator.theta_covariance
        if given is None:
            covariance = np.zeros((size, size) if copies else (0, 0))
        else:
            covariance = np.array(given, float, order="C") if copies else given
        deviation = estimator.noise_std_hat if parts.system.setup.noise_fitted else np.nan
        held = np.array([given is not None]), np.array([deviation], float)
        return Published(theta, covariance, *held), copies

    def _survey(self, part: Any, *methods: str) -> Reach:
        key = type(part), methods
        if key not in self._surveys:
            try:
                reach = _trusted_surveys.get(key) or survey([part], methods)[0]
            except Refusal as refusal:
                refusal.owner = type(part).__name__
                raise
            self._surveys[key] = reach
            if reach.trusted:
                _trusted_surveys[key] = reach
        return self._surveys[key]
