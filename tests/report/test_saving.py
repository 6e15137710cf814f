import io
import multiprocessing
import os
import sys
import threading

import numpy as np
import pytest
from matplotlib.image import imread

from cpssim.report.common import forking, saving
from cpssim.report.common.style import new_figure, paper_style

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="forks are made on Linux alone")


@paper_style()
def small_figure():
    figure, axes = new_figure(1, 2, width=4, height=2)
    axes[0, 0].plot([0, 1], label="θ₁, Cramér–Rao")
    figure.legend(loc="outside lower center")
    figure.colorbar(axes[0, 1].imshow(np.eye(3)))
    return figure


def test_the_png_is_what_savefig_would_write():
    plain = io.BytesIO()
    small_figure().savefig(plain, format="png")
    plain.seek(0)
    ours = imread(io.BytesIO(saving.images_of(small_figure()).png))
    np.testing.assert_array_equal(ours, imread(plain)[..., :3])


def test_the_figure_and_the_font_loader_are_left_as_they_were():
    figure = small_figure()

    def state():
        return figure.dpi, figure.canvas, figure.get_layout_engine(), saving.subset.load_font

    before = state()
    saving.images_of(figure)
    assert state() == before


@pytest.fixture
def mapped(monkeypatch):
    monkeypatch.setattr(threading, "active_count", lambda: 1)  # earlier tests may leave threads

    def run(function, processes=3):
        with forking.allowed(processes):
            return forking.shared_map(function, range(7), cost=lambda item: item + 1)

    return run


@on_linux
def test_forks_share_the_work_and_keep_its_order(mapped):
    barrier = multiprocessing.get_context("fork").Barrier(3, timeout=60)

    def work(item):
        if item >= 4:  # the three that are taken first, which must go to three processes
            barrier.wait()
        return item, os.getpid()

    items, processes = zip(*mapped(work), strict=True)
    assert items == tuple(range(7))
    assert len(set(processes)) == 3


def test_nothing_forks_unasked_or_beside_a_thread(mapped, monkeypatch):
    assert set(forking.shared_map(lambda _: os.getpid(), [1, 2], cost=abs)) == {os.getpid()}
    monkeypatch.setattr(threading, "active_count", lambda: 2)
    assert set(mapped(lambda _: os.getpid())) == {os.getpid()}


@on_linux
def test_the_work_of_a_fork_that_dies_is_done_again(mapped):
    parent = os.getpid()
    taken = multiprocessing.get_context("fork").Event()

    def work(item):
        if os.getpid() != parent:
            taken.set()
            os._exit(9)
        assert taken.wait(60)
        return item

    assert mapped(work, processes=2) == list(range(7))


@on_linux
def test_work_goes_on_where_no_fork_can_be_made(mapped, monkeypatch):
    def refuse():
        raise BlockingIOError

    monkeypatch.setattr(os, "fork", refuse)
    assert mapped(abs) == list(range(7))


@pytest.mark.parametrize("bad", [5, 6])
def test_an_error_is_raised_here_whoever_meets_it(mapped, bad):
    with pytest.raises(ZeroDivisionError):
        mapped(lambda item: 1 / (item - bad))
