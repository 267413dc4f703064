"""The check that each private group lies within one node of the effects that the study says contain it."""

import numpy as np

from fedinla.local.columns import effect_nodes
from fedinla.local.rows import Rows
from fedinla.model import Model


def check_contained(model: Model, rows: Rows) -> None:
    for effect in (each for each in model.effects if rows.site in each.sites):
        for term in (each for each in model.private if each.name in effect.contains and rows.site in each.sites):
            nodes, weights = effect_nodes(rows, effect, model.plan)
            places = np.hstack([nodes, weights != 0])
            groups, first = rows.groups(term.grouping)
            if (elsewhere := (places != places[first][groups]).any(axis=1)).any():
                raise rows.error(
                    f"a group of '{term.name}' has rows in several nodes of '{effect.name}', although the study says "
                    f"that '{effect.name}' contains it. Give each group one node, such as that of its first row, or "
                    "remove the term from `contains`.",
                    elsewhere,
                )
