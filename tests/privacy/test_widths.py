"""A sum at narrow widths is right or is asked again, and whether it is depends on the total alone."""

import zlib

import numpy as np
import pytest
from scipy import sparse

from fedinla.errors import RefusalError
from fedinla.sites import Request
from fedinla.wire.masking import MaskedSum, TooNarrowError
from fedinla.wire.masking.forecast import Forecast
from fedinla.wire.masking.widths import Width, read_widths
from fedinla.wire.v1 import federation_pb2 as pb
from tests.privacy.members import Consortium, roster_of

CONSORTIUM = Consortium()
SIZE = 20_000  # more than one block of either width
# Entry 0 is the sum of entries 2 to 99. Entry 1 is too large to be narrow, and the last hundred are empty.
IMPLIED = sparse.csr_array((np.ones(98), (np.zeros(98, int), np.arange(2, 100))), (SIZE, SIZE))
REQUEST = Request("test", expects={"x": (2, SIZE), "y": (3,)}, compact={"x": IMPLIED})
RANGE = 2.0**23  # of a narrow total, at the coarsest step


def answers(seed=0):
    values = np.random.default_rng(seed).normal(0, 30, (3, 2, SIZE))
    values[..., 1] *= 1e9
    values[..., -100:] = 0
    values[..., 0] = values[..., 2:100].sum(axis=-1)
    return values


def forecast(values):
    learner = Forecast()
    assert learner.widths(REQUEST) == {}
    learner.learn(REQUEST, {"x": values.sum(axis=0)})
    return learner.widths(REQUEST)


def summed(values, widths):
    maskers, total = CONSORTIUM.maskers(), MaskedSum(REQUEST, CONSORTIUM.sites, widths)
    for site, own in zip(maskers, values, strict=True):
        payload = maskers[site].mask(REQUEST, {"x": own, "y": np.arange(3.0)}, roster_of(maskers), b"1", widths)
        for offset in range(0, len(payload), 50_001):
            total.add(site, payload[offset : offset + 50_001], offset)
    assert total.total()["y"].tolist() == [0, 3, 6]
    return total.total()["x"]


def test_the_next_total_takes_half_the_bytes_and_is_right_to_a_step_for_each_site():
    widths, values = forecast(answers()), answers(1)
    assert np.bincount(widths["x"].of_entries).tolist() == [100, SIZE - 102, 1, 1]
    assert MaskedSum(REQUEST, [], widths).size < MaskedSum(REQUEST, []).size / 2
    np.testing.assert_allclose(summed(values, widths)[:, 1:], values.sum(axis=0)[:, 1:], 1e-15, 1.5 * 2.0**-40)
    np.testing.assert_allclose(summed(values, widths)[:, 0], values.sum(axis=0)[:, 0], 0, 150 * 2.0**-40)


def test_small_totals_get_a_finer_step_and_whole_numbers_stay_exact():
    small, whole = answers() * 1e-12, np.rint(answers())
    small[..., 1] = 0
    np.testing.assert_allclose(summed(small, forecast(small)), small.sum(axis=0), 0, 1e-17)
    np.testing.assert_array_equal(summed(whole, forecast(whole)), whole.sum(axis=0))


@pytest.mark.parametrize("own", [RANGE, -RANGE, 3 * RANGE, 1000.25 * RANGE])
def test_a_site_whose_own_value_does_not_fit_does_not_show(own):
    values = answers(1)
    values[:, 1, 500] = own, 7.5, -own
    assert summed(values, forecast(answers()))[1, 500] == 7.5


@pytest.mark.parametrize(
    ("changes", "widened"),
    [
        ({500: 1.01 * RANGE}, Width.NARROW),
        ({500: 2 * RANGE, 501: -2 * RANGE}, Width.NARROW),
        ({500: 1e14}, Width.NARROW),
        ({-1: 1e-11}, Width.ZERO),
        ({-1: 1.0, -2: -1.0}, Width.ZERO),
        ({0: 1e-7}, Width.IMPLIED),
    ],
)
def test_a_total_that_does_not_fit_is_noticed_and_fits_the_wider_widths(changes, widened):
    widths, values = forecast(answers()), answers(1)
    values[:, 1, list(changes)] += np.array(list(changes.values())) / 3  # so no site alone need be out of range
    with pytest.raises(TooNarrowError) as raised:
        summed(values, widths)
    assert set(raised.value.widths["x"].of_entries) == set(Width) - {widened}
    np.testing.assert_allclose(summed(values, raised.value.widths), values.sum(axis=0), 1e-15, 2e-10)


def test_an_entry_that_did_not_follow_from_the_others_is_sent():
    values = answers()
    values[0, :, 0] += 1e-6
    assert Width.IMPLIED not in forecast(values)["x"].of_entries


def test_one_attempt_at_other_widths_has_other_masks():
    maskers, zeros = CONSORTIUM.maskers(), {"x": np.zeros((2, SIZE)), "y": np.zeros(3)}
    each = ({}, forecast(answers()), forecast(answers() * 1e-12))
    payloads = [maskers["north"].mask(REQUEST, zeros, roster_of(maskers), b"1", widths) for widths in each]
    assert len({payload[:8] for payload in payloads}) == 3


@pytest.mark.parametrize(
    ("name", "of_entries", "exponent", "cause"),
    [
        ("y", zlib.compress(bytes(3)), -39, r"steps of 2\^-64 to 2\^-40"),
        ("y", zlib.compress(bytes(3)), -65, "steps of"),
        ("y", zlib.compress(bytes(10**6)), -40, "do not fit"),
        ("y", zlib.compress(b"\0\0\4"), -40, "do not fit"),
        ("y", b"no zlib", -40, "do not fit"),
        ("z", zlib.compress(b""), -40, "do not fit"),
    ],
    ids=range(6),
)
def test_a_site_refuses_coarse_steps_and_widths_that_do_not_fit(name, of_entries, exponent, cause):
    question = pb.Question(widths={name: pb.Widths(of_entries=of_entries, exponent=exponent)})
    with pytest.raises(RefusalError, match=cause):
        read_widths(question, REQUEST.expects)
