"""Neither the threads nor the room for factors changes a fit."""

import threading
from functools import partial

import numpy as np
import pytest

from fedinla.inla.workers import Workers, using_workers
from fedinla.linalg import in_threads
from tests.fits import by_site, distance, fit, patients

KEYS = {"formula": "count ~ x + (1 | doctor)", "family": "poisson"}


class ThreeThreads(Workers):
    def threads(self):
        return 3


@pytest.mark.parametrize("make", [ThreeThreads, partial(Workers, memory=0)], ids=["threads", "no room"])
def test_the_fit_is_the_same_to_the_bit(make):
    frames = by_site(patients())
    with using_workers(make):
        other = fit(frames, **KEYS)
    assert distance(other, fit(frames, **KEYS)) == 0


def test_threads_work_at_once_in_the_callers_error_state():
    meeting = threading.Barrier(2, timeout=30)

    def reciprocal(value):
        meeting.wait()
        return 1 / np.float64(value)

    assert in_threads(reciprocal, [2, 4], threads=2) == [0.5, 0.25]
    with np.errstate(all="raise"), pytest.raises(FloatingPointError):
        in_threads(reciprocal, [2, 0], threads=2)
