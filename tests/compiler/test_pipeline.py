"""LLVM heeds what our pipeline says about loops."""

import re

import numba
import numpy as np
import pytest

from cpssim.compiler.jit import vectorised
from cpssim.compiler.pipeline import Pipeline


@pytest.mark.parametrize("marked", [False, True])
def test_only_a_marked_function_is_vectorised(marked):
    def halve(values):
        for i in range(len(values)):
            values[i] *= 0.5

    function = numba.njit(vectorised(halve) if marked else halve, pipeline_class=Pipeline)
    function(values := np.arange(37.0))
    assert values.tolist() == [i / 2 for i in range(37)]
    (code,) = function.inspect_llvm().values()
    assert bool(re.search(r"fmul <.*x double>", code)) == marked
