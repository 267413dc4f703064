"""Small simulated studies, each fitted once for all the tests that look at it."""

import warnings
from functools import cache

import numpy as np
import pandas as pd

import fedinla

PRIOR_SD = 3.0
PRIORS = {"Intercept": f"normal(0, {PRIOR_SD})", "fixed": f"normal(0, {PRIOR_SD})"}


def by_site(frame, count=3):
    return {f"s{index}": frame.iloc[index::count] for index in range(count)}


def quiet_fit(data, **keys):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fedinla.FitWarning)
        return fedinla.fit(data, **keys)


@cache
def rows():
    rng, count = np.random.default_rng(1), 150
    frame = pd.DataFrame(
        {
            "x": rng.normal(5, 2, count),
            "arm": rng.choice(["a", "b", "c"], count),
            "g": rng.choice(list("pqrstu"), count),
            "t": rng.integers(1, 6, count),
            "v": rng.uniform(0.5, 2, count),
            "east": rng.uniform(0, 1, count),
            "north": rng.uniform(0, 1, count),
        }
    )
    eta = (
        0.1 * frame.x + 0.5 * (frame.arm == "b") + frame.g.map(dict(zip("pqrstu", rng.normal(0, 0.5, 6), strict=True)))
    )
    eta += 0.3 * np.sin(frame.t) + 0.3 * (np.arange(count) % 3 - 1)
    return frame.assign(
        y=eta + rng.normal(0, np.sqrt(frame.v)),
        count=rng.poisson(frame.v * np.exp(eta)),
        zeros=rng.poisson(np.exp(eta)) * (rng.random(count) > 0.3),
        time=(rng.exponential(size=count) / np.exp(eta)) ** (1 / 1.5),
        died=(rng.random(count) < 0.8).astype(int),
    )


@cache
def regression():
    return quiet_fit(by_site(rows()), formula="y ~ x + arm", family="gaussian", variance="v", priors=PRIORS)


@cache
def mixed():
    """With a shared random intercept and a shared autoregression."""
    effects = {"trend": {"model": "ar1", "index": "t", "range": [1, 5]}}
    keys = {"formula": "y ~ x + (1 | g)", "family": "gaussian", "variance": "v"}
    return quiet_fit(by_site(rows()), **keys, effects=effects, priors=PRIORS)


@cache
def counts():
    """With a private intercept and a constrained walk."""
    effects = {"trend": {"model": "rw1", "index": "t", "range": [1, 5]}}
    formula = "count ~ x + arm + offset(log(v)) + (1 | site)"
    return quiet_fit(by_site(rows()), formula=formula, family="poisson", effects=effects)


@cache
def survival(family):
    keys = {"cuts": [0.3, 0.8]} if family == "cox" else {}
    return quiet_fit(by_site(rows()), formula="time ~ x", family=family, event="died", **keys)


@cache
def field():
    mesh = {"box": [0, 0, 1, 1], "max_edge": 0.5, "margin": 0.3}
    effects = {"field": {"model": "matern", "coordinates": ["east", "north"], "mesh": mesh}}
    return quiet_fit(by_site(rows(), 2), formula="count ~ x", family="poisson", effects=effects)
