"""Hospitals that draw their patients from the areas around them, and fits with a dense or a sparse layout."""

import numpy as np
import pandas as pd
from scipy.special import expit

from fedinla.inla.budget import CostLimits
from fedinla.methods.exact import fit_exact
from fedinla.study import Study
from tests.fits import by_site, in_process

SPARSE = CostLimits(linked_entries=0, crossed_entries=0)
DENSE = CostLimits(linked_entries=10**9, crossed_entries=10**9)


def admissions(areas=60, hospitals=6, patients=450, seed=0):
    """Each patient has two admissions, in one area and hospital."""
    rng = np.random.default_rng(seed)
    area = rng.integers(areas, size=patients)
    hospital = (area * hospitals / areas + rng.normal(0, 0.4, patients)).astype(int).clip(0, hospitals - 1)
    eta = 0.5 * np.sin(area * 9 / areas) + rng.normal(0, 0.5, hospitals)[hospital] + rng.normal(0, 0.6, patients)
    columns = {"area": area + 1, "hospital": hospital, "patient": np.arange(patients), "eta": eta}
    frame = pd.concat([pd.DataFrame(columns)] * 2, ignore_index=True)
    frame = frame.assign(x=rng.normal(size=len(frame)), month=rng.integers(1, 4, len(frame)))
    eta = frame.pop("eta") + 0.4 * frame.x + 0.2 * frame.month - 0.6
    time = rng.exponential(np.exp(-eta))
    return frame.assign(
        site=[f"s{each % 3}" for each in frame.hospital],
        level=eta + 0.5 * rng.normal(size=len(frame)),
        ill=rng.binomial(1, expit(eta)),
        count=rng.poisson(np.exp(eta)),
        time=np.minimum(time, 2),
        died=(time < 2).astype(int),
    )


def area_effect(areas=60, **keys):
    return {"area": {"model": "rw1", "index": "area", "range": [1, areas], **keys}}


def fit_under(limits, frame, **keys):
    """The result, and what stays at each site."""
    study = Study.from_keys(keys)
    sites = in_process(study, by_site(frame))
    return fit_exact(study, sites, lambda message: None, limits=limits), sites.private_by_site
