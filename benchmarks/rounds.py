"""Timing on a machine whose speed swings: short turns, and the median of the rounds' ratios."""

import statistics
import time


def seconds_of(work):
    began = time.process_time()
    work()
    return time.process_time() - began


def take_turns(contenders, rounds):
    """By name, what each contender measured in each round."""
    measured = [{name: measure() for name, measure in contenders.items()} for _ in range(rounds)]
    return {name: [turn[name] for turn in measured] for name in contenders}


def ratio(ours, theirs):
    return statistics.median(one / other for one, other in zip(ours, theirs, strict=True))
