"""The compiled engine: it draws each block of a run, and hands it to the compiled loop."""

import functools
import weakref
from collections.abc import Callable
from typing import Any

from cpssim.compiler.jit import FAILED
from cpssim.compiler.refusals import Refusal
from cpssim.compiler.support import COMPILES_OBJECTS, OBSTACLE
from cpssim.engines.events import run_events
from cpssim.model.assembly import Model
from cpssim.model.calls import DONE
from cpssim.model.draws import timetables
from cpssim.model.parts import Parts
from cpssim.model.recorder import Outcome
from cpssim.model.tables import Tables
from cpssim.numerics.arrays import Integers
from cpssim.scenario.system import System

if not OBSTACLE:
    from cpssim.engines.compiled.loop import DelayingLoop, Loop
    from cpssim.engines.compiled.wiring import Wiring, release

OnBlock = Callable[[int], None]
BLOCK = 32_768


class CompiledRun:
    """One run, which can be advanced step by step."""

    def __init__(self, model: Model, wiring: "Wiring", on_block: OnBlock) -> None:
        self.model, self._wiring, self._on_block = model, wiring, on_block
        self._loop = (DelayingLoop if len(model.tables.delays) else Loop)(model)
        self._blocks = timetables(model.parts.system, model.tables.block)
        self._started: list[Any] = []
        weakref.finalize(self, release, self._started)  # or compiled code would keep the arrays
        self._next_block()

    @property
    def now(self) -> int:
        """The steps that have ended."""
        return self._loop.now

    def connect(self) -> None:
        """Do ahead of time what `advance` begins with."""
        self._started[:] = self._started or self._wiring.connect(self.model, self._loop)

    def release(self) -> None:
        """Bring the Python objects up to date. Until then, only their arrays' contents are."""
        release(self._started)

    def advance(self, last_step: int) -> bool:
        """Run to the end of a step. False means that a part failed, which spoils the run.

        Before the run's end the objects stay with compiled code, so that going on costs little.
        """
        model, loop, plant = self.model, self._loop, self.model.plant
        while (before := loop.now) < last_step and before < plant.last_step:
            if before == self._block_end:
                self.release()
                self._next_block()
            stop = min(
                last_step, self._block_end, model.play(before) if model.policies else last_step
            )
            if self._undrawn or not self._started:
                self.connect()
                if self._undrawn:
                    model.tables.draw(model.parts, self._undrawn.pop())
            answer = self._started[-1].run(stop)
            if answer == FAILED:
                self.release()
                return False
            plant.last_step = answer - DONE
            loop.now = min(stop, plant.last_step)
            if ended := loop.now == plant.last_step:
                self.release()
            self._on_block((model.parts.system.steps if ended else loop.now) - before)
        return True

    def _next_block(self) -> None:
        table = next(self._blocks)
        self.model.begin_block(table)
        self._undrawn, self._block_end = [table], int(table.steps[-1])


class CompiledEngine:
    """Makes runs of one system. Several may be set up, but they run one after another."""

    def __init__(self, system: System, block: int = BLOCK) -> None:
        self._system, self._block = system, block
        self._tables: Tables | None = None

    @functools.cached_property
    def wiring(self) -> "Wiring":
        """Made late, since a cluster's worker may have a numba that cannot compile it."""
        return Wiring()

    def set_up(
        self, run: int, recorded_steps: Integers, on_block: OnBlock
    ) -> Callable[[], Outcome]:
        """Make a run ready, and return the function that runs it."""
        try:
            attempt = self.attempt(run, recorded_steps, on_block) if COMPILES_OBJECTS else None
        except Refusal:  # the attributes are of other types than in the run that was vetted
            attempt = None

        def go() -> Outcome:
            try:
                outcome = attempt() if attempt else None
            except Refusal:
                outcome = None
            # Python has the last word on a fault: the same error, or its result if it sees none.
            if outcome is None:
                outcome = run_events(self._system, run, recorded_steps, lambda steps: on_block(0))
                return outcome._replace(redone=COMPILES_OBJECTS)
            return outcome

        return go

    def attempt(
        self, run: int, recorded_steps: Integers, on_block: OnBlock
    ) -> Callable[[], Outcome | None]:
        """As `set_up`, but a fault gives None, and a class that cannot be compiled a Refusal."""
        whole = self.begin(run, recorded_steps, on_block)
        whole.connect()
        return lambda: whole.model.outcome() if whole.advance(self._system.steps) else None

    def begin(
        self, run: int, recorded_steps: Integers, on_block: OnBlock = lambda _: None
    ) -> CompiledRun:
        parts = Parts(self._system, run)
        self._tables = self._tables or Tables(parts, self._block)
        return CompiledRun(Model(parts, self._tables, recorded_steps), self.wiring, on_block)
