"""One stream of random numbers for each source of randomness."""

import enum
import functools
import hashlib
from typing import Any

import numpy as np
from numpy.random.bit_generator import ISpawnableSeedSequence


class Source(enum.IntEnum):
    """These numbers are part of every stored result's meaning: add to them, never change them."""

    NOISE = 0
    INPUT = 1
    PAST_INPUTS = 2
    PROBES = 3
    DISGUISE = 4
    COINS = 5
    ATTACKER = 6
    LOSS = 7
    JITTER = 8
    # The `self.rng` of each role.
    OWN_PLANT = 9
    OWN_INSERTION = 10
    OWN_ATTACKER = 11
    OWN_DETECTOR = 12
    OWN_ESTIMATOR = 13
    OWN_CONTROLLER = 14
    OWN_SENSOR = 15
    THRESHOLD = 16  # the `rng` argument of a sensor's rule
    PROCESS_NOISE = 17
    ENCODER = 18
    OWN_ENCODER = 19


_WORDS = 3  # that seed one SFC64 generator


def _hashed(words: np.ndarray) -> np.random.SeedSequence:
    """A generator shows its seed, and a SeedSequence can be run backwards to the key's words."""
    digest = hashlib.sha256(words.astype("<u8").tobytes()).digest()
    return np.random.SeedSequence(int.from_bytes(digest))


class _Words(ISpawnableSeedSequence):
    """Seed words that a SeedSequence has already made. Any further seeds come from their hash."""

    def __init__(self, words: np.ndarray) -> None:
        self._words = words

    @functools.cached_property
    def _further(self) -> np.random.SeedSequence:
        return _hashed(self._words)

    def generate_state(self, n_words: int, dtype: Any = np.uint32) -> Any:
        if n_words == _WORDS and dtype == np.uint64:
            return self._words.copy()
        return self._further.generate_state(n_words, dtype)

    def spawn(self, n_children: int) -> Any:
        return self._further.spawn(n_children)


@functools.lru_cache(maxsize=256)
def _words(seed: int, run: int, place: tuple[int, ...]) -> np.ndarray:
    """A row of seed words for each source. One SeedSequence serves them all, as it is slow."""
    sequence = np.random.SeedSequence(seed, spawn_key=(run, *place))
    return sequence.generate_state(_WORDS * len(Source), np.uint64).reshape(-1, _WORDS)


def stream(seed: int, run: int, source: Source, *place: int) -> np.random.Generator:
    """The generator of one source in one run; `place` tells sensors and links apart."""
    words = _words(seed, run, place if any(place) else ())[source]
    hidden = source is Source.ATTACKER or source >= Source.OWN_PLANT
    seeding: Any = _hashed(words) if hidden else _Words(words)
    return np.random.Generator(np.random.SFC64(seeding))
