"""The schedule of a private study, asked for in its order."""

import math
from typing import NamedTuple

import numpy as np

from fedinla.arrays import Floats
from fedinla.methods.exact import Progress
from fedinla.plan import Plan
from fedinla.questions import question_named
from fedinla.questions.noisy import ROW_BOUND, noise_sd, schedule
from fedinla.questions.question import SetUp
from fedinla.sites import Sites
from fedinla.study import Study


class Noisy(NamedTuple):
    """In units of the bound on a row. Each entry has independent noise of this `sd`."""

    sums: Floats
    products: Floats
    sd: float


class Releases:
    """`excess` is the variance of all sites' noise over that which the guarantee needs. The first answer tells it."""

    def __init__(self, study: Study, sites: Sites, progress: Progress) -> None:
        self.study, self.sites, self.progress = study, sites, progress
        self.spent, self.excess = 0.0, 1.0
        self._schedule = schedule(study)
        self._left = iter(self._schedule)

    def ask(self, kind: str, **arrays: Floats) -> Noisy:
        release, known = next(self._left), SetUp(self.study, Plan(sites=self.sites.names))
        assert release.kind == kind
        self.progress(f"Noisy release {release.index + 1} of {len(self._schedule)}")
        answer = self.sites.ask(
            question_named(kind).request(known, arrays | {"release": np.full(1, 1.0 * release.index)})
        )
        self.spent, self.excess = self.spent + release.rho, float(answer["variance"][0])
        sums, products = (answer.arrays.get(name, np.zeros(0)) / ROW_BOUND for name in ("sums", "products"))
        return Noisy(sums, products, noise_sd(self.study, release.rho) * math.sqrt(self.excess))
