"""Small private studies, their rows, and sites whose noise is seeded so that a statistical test cannot be flaky."""

import numpy as np
import pandas as pd
from scipy.special import expit

from fedinla import methods
from fedinla.local.noisy.site import NoisySite
from fedinla.plan import Plan
from fedinla.questions import question_named
from fedinla.questions.noisy import ROW_BOUND, noise_sd, release_of
from fedinla.questions.question import SetUp
from fedinla.sites import Summary, Traffic
from fedinla.study import Study
from fedinla.tables.by_row import read_by_row

SITES = ("a", "b", "c")
AREAS = [f"r{k}" for k in range(12)]
RING = {"labels": AREAS, "neighbours": [[(k - 1) % 12 + 1, (k + 1) % 12 + 1] for k in range(12)]}
EXPECTED = np.linspace(20, 75, 12)
COLUMNS = {
    "age": {"range": [18, 100]},
    "years": {"range": [0, 3]},
    "level": {"range": [-6, 10]},
    "visits": {"range": [0, 12]},
    "arm": {"values": ["new", "old"]},
}
MODELS = {
    "binomial": {"formula": "died ~ age + arm", "family": "binomial"},
    "gaussian": {"formula": "level ~ age + arm", "family": "gaussian"},
    "poisson": {"formula": "visits ~ age + arm + offset(log(years))", "family": "poisson"},
}
TRUTH = np.array([-2.0, 0.025, 0.5])


def keys_of(privacy=None, **keys):
    text = f"{keys.get('formula')} {keys.get('subset')} {keys.get('describe')}"
    columns = {name: spec for name, spec in COLUMNS.items() if name in text} | keys.pop("columns", {})
    return keys | {"columns": columns, "privacy": {"epsilon": 1, "delta": 1e-6} | (privacy or {})}


def study_of(privacy=None, **keys):
    return Study.from_keys(keys_of(privacy, **keys))


def map_keys(privacy=None, **keys):
    areas = {"area": AREAS, "expected": EXPECTED.tolist()}
    model = {"formula": "died ~ offset(log(expected))", "family": "poisson", "columns": {"died": {"range": [0, 1]}}}
    effects = {"effects": {"area": {"model": "besag", "index": "area", "graph": RING}}}
    return keys_of({"areas": areas} | (privacy or {}), **model | effects | keys)


def people(rows, seed=0):
    rng = np.random.default_rng(seed)
    age, arm, years = rng.normal(60, 12, rows).clip(18, 100), rng.random(rows) < 0.4, rng.uniform(0.5, 2, rows)
    eta = TRUTH[0] + TRUTH[1] * age + TRUTH[2] * arm
    return pd.DataFrame(
        {
            "id": np.arange(rows),
            "age": age.round(1),
            "arm": np.where(arm, "old", "new"),
            "years": years.round(2),
            "area": rng.choice(AREAS, rows),
            "died": 1 * (rng.random(rows) < expit(eta)),
            "level": (eta + 1.5 * rng.standard_normal(rows)).round(2).clip(-6, 10),
            "visits": rng.poisson(years * np.exp(eta)).clip(0, 12),
        }
    )


def split(frame):
    return {name: frame.iloc[k::3] for k, name in enumerate(SITES)}


def site_of(study, source, masked=True):
    return NoisySite(study, read_by_row(source, "a", study.columns_at("a")), SITES, masked)


def request_for(study, release, draw=np.ones):
    """With `draw(shape)` for each argument."""
    question, known = question_named(release.kind), SetUp(study, Plan(sites=SITES))
    arrays = {name: draw(shape) for name, shape in question.shapes(known, {})[0].items()}
    return question.request(known, arrays | {"release": np.array([float(release.index)])})


class Seeded:
    """One site's exact sums, with normal noise of the variance that three sites would add."""

    names, traffic = SITES, Traffic(0, {}, {})

    def __init__(self, study, frame, seed=0):
        self._study, self._site, self._rng = study, site_of(study, frame), np.random.default_rng(seed)

    def lacking(self, feature):
        return ()

    def ask(self, request):
        sd = ROW_BOUND * noise_sd(self._study, release_of(self._study, request).rho) * 1.5**0.5
        sums = self._site.sums_without_noise(request)
        noisy = {name: each + self._rng.normal(0, sd, each.shape) for name, each in sums.items()}
        return Summary(noisy | {"variance": np.array([1.5])})


def seeded_fit(study, frame, seed=0):
    return methods.run(study, Seeded(study, frame, seed), "exact", lambda text: None)
