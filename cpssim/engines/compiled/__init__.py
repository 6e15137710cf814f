"""The compiled engine: it draws each block of a run, and hands it to the compiled loop."""

from collections.abc import Callable

import numba

from cpssim.compiler.refusals import Refusal
from cpssim.engines.compiled.loop import Loop
from cpssim.engines.compiled.routes import Routes
from cpssim.engines.compiled.wiring import Wiring
from cpssim.engines.draws import timetables
from cpssim.engines.events import run_events
from cpssim.engines.parts import Parts
from cpssim.engines.record import Outcome, new_record
from cpssim.numerics.arrays import Integers
from cpssim.scenario.system import System

OnBlock = Callable[[int], None]


class CompiledEngine:
    """Makes runs of one system. Several may be set up, but they run one after another."""

    def __init__(self, system: System, block: int | None = None) -> None:
        self._system, self._block = system, block
        self._routes: Routes | None = None
        self._wiring = Wiring(system)

    def set_up(self, run: int, marks: Integers, on_block: OnBlock) -> Callable[[], Outcome]:
        """Make a run ready, and return the function that runs it."""
        try:
            attempt = None if numba.config.DISABLE_JIT else self.attempt(run, marks, on_block)
        except Refusal:  # the attributes are of other types than in the run that was vetted
            attempt = None

        def go() -> Outcome:
            try:
                outcome = attempt() if attempt else None
            except Refusal:
                outcome = None
            # Python has the last word on a fault: the same error, or its result if it sees none.
            if outcome is None:
                outcome = run_events(self._system, run, marks, lambda steps: on_block(0))
                return outcome._replace(redone=not numba.config.DISABLE_JIT)
            return outcome

        return go

    def attempt(self, run: int, marks: Integers, on_block: OnBlock) -> Callable[[], Outcome | None]:
        """As `set_up`, but a fault gives None, and a class that cannot be compiled a Refusal."""
        parts = Parts(self._system, run)
        routes = self._routes = self._routes or Routes(parts, self._block)
        loop = Loop(parts, routes, new_record(self._system, marks))
        tables = timetables(self._system, routes.block)
        blocks = (self._wiring.connect(loop, parts, table) for table in tables)
        first = next(blocks)

        def go() -> Outcome | None:
            block = first
            while block:
                with block:
                    routes.draw(parts, block.table)
                    if not block.advance():
                        return None
                on_block(len(block.table.steps))
                block = next(blocks, None)  # type: ignore[assignment]
            return parts.outcome(loop.finished_record(), loop.alarms)

        return go
