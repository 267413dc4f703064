"""What [privacy] will cost in width, from the study's declared sizes alone. It spends nothing."""

import math
from typing import NamedTuple

import numpy as np

from fedinla.errors import InputError
from fedinla.methods.noisy.bound import Bound
from fedinla.model import Model
from fedinla.model.areas import AreaDesign, area_plan
from fedinla.model.declared import TableLayout, declared_plan, response_range
from fedinla.questions.accounting import sharing_sites
from fedinla.questions.noisy import COUNTS, TABLE, noise_sd, schedule
from fedinla.study import Study
from fedinla.study.formula import SITE
from fedinla.wording import counted


class Forecast(NamedTuple):
    """`width` is that of an interval over its width without privacy, if it can be told."""

    width: float | None
    sentences: list[str]


def forecast(study: Study) -> Forecast:
    """Raises InputError for whatever in the study would stop the fit."""
    assert study.privacy
    sizes = study.privacy.sizes
    sites = assumed_sites(study)
    excess = len(sites) / sharing_sites(len(sites), study.privacy.colluding, masked=True)
    sds = {each.kind: noise_sd(study, each.rho) * math.sqrt(excess) for each in schedule(study)}
    width, sentences, among = None, [], f"With {counted(len(sites), 'site')} and masks"
    if COUNTS in sds:
        sd = sds[COUNTS] * response_range(study)[1]
        expected = float(np.median(np.exp(AreaDesign.of(Model(study, area_plan(study, sites))).offset)))
        width = math.sqrt(1 + sd**2 / expected)
        sentences.append(
            f"{among}, each area's count gets noise with an sd of {sd:.3g}. Where {expected:.3g} cases are expected, "
            f"as in the median area, an interval will be up to {width:.2f} times as wide, and less after smoothing."
        )
    elif study.has_model:
        size = Model(study, declared_plan(study, sites)).size
        needed = "sd" if study.distribution.hypers else "mean"
        if sizes.rows and getattr(sizes, needed) is not None:
            width = Bound.of(study, size, sizes.rows, _mean(study, sizes.mean), excess, sizes.sd).widening
            sentences.append(
                f"{among}, intervals from {counted(sizes.rows, 'row')} will be about {width:.2f} times as wide as "
                "without privacy, and more for a rare level."
            )
        else:
            sentences.append(
                f"To learn how much wider the intervals will be, give the number of rows and the response's {needed} "
                f"under [privacy], as in sizes = {{ rows = 20000, {needed} = 0.25 }}."
            )
    if TABLE in sds:
        sd = sds[TABLE] * TableLayout.of(study, sites).length
        sentences.append(f"{among}, a group's counts in Table 1 get noise with an sd of {sd:.3g}.")
    return Forecast(width, sentences)


def assumed_sites(study: Study) -> tuple[str, ...]:
    assert study.privacy
    return study.factors.get(SITE) or tuple(str(k + 1) for k in range(study.privacy.sizes.sites))


def _mean(study: Study, stated: float | None) -> float:
    low, high = response_range(study)
    if stated is not None and not low < stated < high:
        raise InputError(f"The mean under [privacy.sizes] must lie between {low:g} and {high:g}, as the response does.")
    return (low + high) / 2 if stated is None else stated
