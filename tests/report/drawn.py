"""Small studies, and the numbers that a figure's artists hold."""

import warnings

import numpy as np
from matplotlib.collections import LineCollection

import cpssim
from cpssim.errors import CpssimWarning
from cpssim.report.common.page import Plot
from cpssim.report.study.page import SECTIONS

BOUND = "Cramér–Rao bound"
ESTIMATORS = [{"kind": "newton"}, {"kind": "gradient"}]


def study(changes=(), base="example2"):
    scenario = cpssim.load_scenario(base).replace({"steps": 300, "runs": 12, **dict(changes)})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", CpssimWarning)
        return cpssim.run(scenario, workers=1)


def plots(result):
    blocks = [block for build in SECTIONS for block in build(result).blocks]
    return {block.name: block for block in blocks if isinstance(block, Plot)}


def line(axes, label):
    (found,) = [one for one in axes.lines if one.get_label() == label]
    return found


def points(axes, label):
    return line(axes, label).get_xydata().T


def band(axes, label):
    """Its lower and its upper edge."""
    (found,) = [one for one in axes.collections if one.get_label() == label]
    x, y = found.get_paths()[0].vertices.T
    return np.array([(y[x == at].min(), y[x == at].max()) for at in np.unique(x)]).T


def bars(axes):
    """For each series, an array of bars by ends by coordinates."""
    drawn = [one for one in axes.collections if isinstance(one, LineCollection)]
    return [np.array([path.vertices for path in one.get_paths()]) for one in drawn]


def legend(figure):
    return [text.get_text() for text in figure.legends[0].get_texts()]
