"""A site's answers to the questions of `fedinla.questions.layout`."""

from collections.abc import Mapping
from functools import partial

import numpy as np

from fedinla.arrays import Floats, Ints
from fedinla.local.columns import effect_nodes
from fedinla.local.disclosure.anonymous import anonymous_breaches
from fedinla.local.private.tags import anonymous_nodes, tags_of
from fedinla.local.rows import Rows
from fedinla.local.site import Answer, Site
from fedinla.model import Model
from fedinla.model.terms import SharedEffect
from fedinla.questions.layout import TAG_BITS
from fedinla.questions.total import rough_transforms
from fedinla.sites import Request, Summary


def _tags(site: Site, model: Model, request: Request) -> Summary:
    terms = {index: term for index, term in enumerate(model.private) if request.arrays["terms"][index]}
    keys = [
        (index << TAG_BITS) + tags_of(rows, term)
        for index, term in terms.items()
        for rows in site.with_rows
        if rows.site in term.sites
    ]
    names, rules, transforms = tuple(term.name for term in terms.values()), site.rules, rough_transforms(model.plan)
    objects = rules is not None and site.kept(
        names, lambda: any(anonymous_breaches(rules, model.study, rows, transforms, names) for rows in site.with_rows)
    )
    return Summary({"counts": _histogram(keys, request), "objections": np.array([float(objects)])})


def _pairs(site: Site, model: Model, request: Request) -> Summary:
    return Summary({"counts": _histogram(site.kept(_keys_of_pairs, partial(_keys_of_pairs, site, model)), request)})


def _keys_of_pairs(site: Site, model: Model) -> list[Ints]:
    keys = []
    for rows in site.with_rows:
        for index, pair in enumerate(model.structure.crossed):
            if all(rows.site in effect.sites for effect in pair):
                first, second = (_nodes(rows, model, effect) for effect in pair)
                first, second = np.broadcast_arrays(first[:, :, None], second[:, None])
                both = (first >= 0) & (second >= 0)
                keys.append(model.structure.keys(index, first[both], second[both]))
    return keys


def _nodes(rows: Rows, model: Model, effect: SharedEffect) -> Ints:
    """(rows, m), and −1 where a row has no weight.

    A group's slope counts in all its rows, since a term within the group can link it to the nodes of any of them.
    """
    for index, each in enumerate(model.anonymous):
        if each is effect:
            return anonymous_nodes(rows, model, index)[0]
    nodes, weights = effect_nodes(rows, effect, model.plan)
    return np.where(weights != 0, nodes, -1)


def _histogram(keys: list[Ints], request: Request) -> Floats:
    starts, steps, shape = request.arrays["starts"], request.arrays["steps"], request.expects["counts"]
    every = np.concatenate([np.zeros(0), *keys])
    row = np.searchsorted(starts, every, side="right") - 1
    column = np.searchsorted(steps, every - starts[row], side="right") - 1
    inside = (row >= 0) & (column >= 0) & (column < shape[1])
    cells = row[inside] * shape[1] + column[inside]
    return np.bincount(cells, minlength=shape[0] * shape[1]).reshape(shape).astype(float)


ANSWERS: Mapping[str, Answer] = {"tags": _tags, "pairs": _pairs}
