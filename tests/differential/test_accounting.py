import numpy as np
import pytest
from scipy.special import logsumexp

from fedinla.questions.accounting import cost_of, epsilon_of, noise_scale, rho_of
from fedinla.questions.noisy import ROW_BOUND, schedule
from fedinla.study import Study
from tests.differential.studies import MODELS, keys_of, map_keys, people, request_for, site_of, study_of

DESCRIBED = {"describe": {"columns": ["age"]}}


@pytest.mark.filterwarnings("ignore::RuntimeWarning")  # of autodp's own search
@pytest.mark.parametrize(("epsilon", "delta"), [(0.1, 1e-8), (1, 1e-6), (8, 1e-5)])
@pytest.mark.parametrize("keys", [MODELS["binomial"], MODELS["gaussian"] | DESCRIBED, DESCRIBED])
def test_the_schedule_spends_epsilon_by_an_independent_accountant(keys, epsilon, delta):
    converter, bank, exact = (pytest.importorskip(f"autodp.{name}") for name in ("converter", "rdp_bank", "dp_bank"))
    study = study_of({"epsilon": epsilon, "delta": delta}, **keys)
    sigmas = [noise_scale(release.rho, ROW_BOUND, 2) * 2**0.5 / ROW_BOUND for release in schedule(study)]
    composed = converter.rdp_to_approxdp(lambda order: sum(bank.RDP_gaussian({"sigma": s}, order) for s in sigmas))
    assert composed(delta) == pytest.approx(epsilon, rel=1e-3)
    assert 0.85 * epsilon < exact.get_eps_ana_gaussian(sum(s**-2 for s in sigmas) ** -0.5, delta) < epsilon


def test_the_conversion_is_opendps_and_inverts():
    from opendp import prelude as dp

    dp.enable_features("contrib")
    for epsilon, delta in [(0.01, 1e-30), (1, 1e-6), (100, 0.01)]:
        rho = rho_of(epsilon, delta)
        gaussian = dp.m.make_gaussian(dp.atom_domain(T="i64"), dp.absolute_distance(T="f64"), (2 * rho) ** -0.5)
        assert dp.c.make_zCDP_to_approxDP(gaussian).map(1.0).epsilon(delta) == pytest.approx(epsilon, rel=1e-4)
        assert epsilon_of(rho, delta) == pytest.approx(epsilon, rel=1e-9)


@pytest.mark.parametrize(("scale", "sharing"), [(0.5, 2), (0.6, 3), (2.0, 4)])
def test_the_cost_of_shared_noise_bounds_the_exact_divergence(scale, sharing):
    one = -(np.arange(-60, 61) ** 2) / (2 * scale**2)
    total = one = one - logsumexp(one)
    for _ in range(sharing - 1):
        places = np.add.outer(np.arange(len(total)), np.arange(len(one)))
        total = np.array([logsumexp(np.add.outer(total, one)[places == k]) for k in range(places.max() + 1)])
    inner = total[len(total) // 2 - 55 : len(total) // 2 + 56]
    exact = max(logsumexp(a * inner[1:] + (1 - a) * inner[:-1]) / (a - 1) / a for a in (1.1, 1.5, 2, 2.5, 4))
    assert exact <= cost_of(scale, 1, sharing, 1) * (1 + 1e-9)
    assert (exact > 1.001 / (2 * sharing * scale**2)) == (scale < 1)  # a plain Gaussian's cost would be too low


@pytest.mark.parametrize(
    ("privacy", "masked", "share"), [({}, True, 1 / 2), ({}, False, 1), ({"colluding": 5}, True, 1)]
)
def test_the_sites_that_do_not_collude_add_the_whole_noise(privacy, masked, share):
    """True noise. The limits are 7 standard errors."""
    areas = {"area": [f"r{k}" for k in range(2500)], "expected": [1] * 2500}
    effects = {"area": {"model": "iid", "index": "area"}}
    study = Study.from_keys(map_keys(privacy | {"areas": areas}, effects=effects))
    site, request = site_of(study, people(9), masked), request_for(study, schedule(study)[0])
    answer = site.answer(request)
    noise = answer["sums"] - site.sums_without_noise(request)["sums"]
    assert np.array_equal(noise, np.rint(noise)) and answer["variance"] == share
    assert np.mean(noise**2) == pytest.approx(share * ROW_BOUND**2 / (2 * rho_of(1, 1e-6)), rel=0.2)


def test_the_noise_grows_with_a_persons_rows_and_differs_each_time():
    study = Study.from_keys(
        keys_of({"person": "id", "most_rows": 1000}, describe={"columns": ["area"]}, factors={"area": [*range(400)]})
    )
    first, second = (site_of(study, people(0), False).answer(request_for(study, schedule(study)[0])) for _ in "12")
    assert np.std(first["sums"]) == pytest.approx(1000 * ROW_BOUND / (2 * rho_of(1, 1e-6)) ** 0.5, rel=0.25)
    assert (first["sums"] != second["sums"]).mean() > 0.99
