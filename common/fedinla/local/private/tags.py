"""How a site finds the nodes of its own anonymous groups, without anybody learning whose they are.

A group's tag is a keyed hash of its label. The masked sum shows the tags of all sites' groups in no order, as far as it
takes to tell them apart, and the plan lists those beginnings in the order of the nodes.
"""

import json

import numpy as np

from fedinla.arrays import Floats, Ints
from fedinla.errors import RefusalError
from fedinla.local.columns import column_values
from fedinla.local.rows import Rows
from fedinla.model import Model
from fedinla.model.layout import MISFIT
from fedinla.model.terms import PrivateTerm
from fedinla.questions.layout import TAG_BITS


def tags_of(rows: Rows, term: PrivateTerm) -> Ints:
    """(groups,), below 2^TAG_BITS."""
    from cryptography.hazmat.primitives.hashes import SHA256
    from cryptography.hazmat.primitives.hmac import HMAC

    keyed, tags = HMAC(b"fedinla tag 1" + rows.secret, SHA256()), []
    for label in rows.group_labels(term.grouping, rows.groups(term.grouping)[1]):
        own = keyed.copy()
        own.update(json.dumps([rows.site, term.name, label]).encode())
        tags.append(int.from_bytes(own.finalize()[:8]) >> (64 - TAG_BITS))
    return np.array(tags, dtype=np.int64)


def anonymous_nodes(rows: Rows, model: Model, index: int) -> tuple[Ints, Floats]:
    """As `effect_nodes`, for `model.anonymous[index]`. Where the site lacks the term, all weights are 0."""
    term, effect, listed = model.private[index], model.anonymous[index], model.tags[index]
    first_nodes = effect.nodes.start + len(listed) * np.arange(len(term.columns))
    if rows.site not in term.sites:
        return np.tile(first_nodes, (len(rows), 1)), np.zeros((len(rows), len(term.columns)))
    order = np.argsort(listed)
    places = order[np.searchsorted(listed[order], tags_of(rows, term), side="right") - 1]
    if len(np.unique(places)) < len(places):
        raise RefusalError(MISFIT)
    return places[rows.groups(term.grouping)[0], None] + first_nodes, column_values(rows, term.columns, model.plan)
