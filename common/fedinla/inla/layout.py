"""The set-up rounds that make a large layout sparse: nodes for few private groups, and the pairs that rows have."""

from collections.abc import Callable, Iterator, Mapping

import numpy as np

from fedinla.arrays import Floats, Ints
from fedinla.errors import RefusalError
from fedinla.inla.budget import DEFAULT_LIMITS, CostLimits
from fedinla.model import Model
from fedinla.model.layout import MAX_ENTRIES, MAX_PAIRS
from fedinla.model.terms import SharedEffect
from fedinla.plan import packed_integers
from fedinla.questions.layout import PAIRS, TAG_BITS, TAGS
from fedinla.questions.question import Question
from fedinla.sites import Sites

_CELLS = 1 << 17  # of one histogram, unless so many are occupied that each would have fewer than _FEWEST_PARTS
_FEWEST_PARTS = 8
_WORTHWHILE = 0.75  # the share of the entries that may be left, if the plan is to list pairs
# Rows on average. From the first, quadrature adds little to Laplace's method. Below the second, groups may be people.
_LARGE_GROUP, _SMALL_GROUP = 100, 20


def with_sparse_layout(model: Model, sites: Sites, limits: CostLimits = DEFAULT_LIMITS) -> Model:
    """The same model, with a plan of format 3 if that saves much. Raises RefusalError if it is still too large."""
    terms = _spanning_terms(model, limits)
    if terms and _can_ask(TAGS, model, sites):
        model = _with_anonymous_groups(model, sites, terms)
    if (crossed := model.structure.worth_listing(limits.crossed_entries)) and _can_ask(PAIRS, model, sites):
        model = _with_pairs(model, sites, crossed)
    model.structure.check()
    return model


def why_dense(model: Model, limits: CostLimits = DEFAULT_LIMITS) -> Iterator[str]:
    """Of the model that `with_sparse_layout` gave. No doubt about the result, but the reason for a long wait."""
    if not (largest := _largest_linked(model, limits)):
        return
    slow = f"Each answer holds {model.layout.nnz:,} numbers for one hyperparameter point, which is slow."
    if not model.anonymous and TAGS.applies(model.study) and _spanning_terms(model, limits):
        yield (
            f"{slow} Private effects link all nodes of '{largest.name}', because a site's policy, or a member's older "
            "release, allows no anonymous groups. Most policies need min_node_rows = 1 for them."
        )
    else:
        yield f"{slow} {model.structure.linking_of(largest)}"


def _can_ask(question: Question[Model], model: Model, sites: Sites) -> bool:
    if not question.applies(model.study):
        return False
    outdated = sites.lacking(question.feature)
    if outdated and model.structure.entries > MAX_ENTRIES:
        raise RefusalError(
            f"'{outdated[0]}' must upgrade fedinla: its release lacks {question.feature}, without which the study is "
            "too large."
        )
    return not outdated


def _largest_linked(model: Model, limits: CostLimits) -> SharedEffect | None:
    """Of the effects whose nodes are all linked, if that costs much."""
    linked = [effect for effect in model.effects if effect.name in model.structure.linked]
    largest = max(linked, key=lambda effect: len(effect.visible), default=None)
    return largest if largest and len(largest.visible) ** 2 / 2 >= limits.linked_entries else None


def _spanning_terms(model: Model, limits: CostLimits) -> list[int]:
    """Those private terms that link all nodes of the largest effect, if their coefficients are fewer than the nodes."""
    if not (largest := _largest_linked(model, limits)):
        return []
    terms = {index: term for index, term in enumerate(model.private) if term.name not in largest.contains}
    counts = [model.plan.private[term.name] for term in terms.values()]
    is_low_rank = np.dot(counts, [len(term.columns) for term in terms.values()]) <= len(largest.visible)
    are_outermost = len(terms) == len(model.private) or (model.plan.nesting and list(terms) == list(range(len(terms))))
    least = _SMALL_GROUP if model.structure.entries > MAX_ENTRIES else _LARGE_GROUP
    are_large = model.plan.rows >= least * max(counts, default=0)
    return list(terms) if is_low_rank and are_outermost and are_large else []


def _with_anonymous_groups(model: Model, sites: Sites, terms: list[int]) -> Model:
    """A site that objects keeps the dense layout if that will do. Otherwise it refuses the next round, and says why."""
    meant, objections = np.isin(range(len(model.private)), terms).astype(float), list[float]()

    def ask(cells: Mapping[str, Floats]) -> Floats:
        answer = sites.ask(TAGS.request(model, {**cells, "terms": meant}))
        objections.append(answer["objections"][0])
        return answer["counts"]

    groups = sum(model.plan.private[model.private[index].name] for index in terms)
    starts, width = np.array(terms) << TAG_BITS, 1 << TAG_BITS
    while (width > 1 and len(starts) < groups) or not objections:
        starts, width = _divided(ask, starts, width, min(_CELLS, 16 * groups**2))
    if len(starts) != groups:
        raise RefusalError("The sites' private groups could not be told apart. Submit the study again.")
    if any(objections) and model.structure.entries <= MAX_ENTRIES:
        return model
    tags = {model.private[k].name: starts[starts >> TAG_BITS == k] - (k << TAG_BITS) for k in terms}
    return _replanned(model, anonymous={name: packed_integers(each) for name, each in tags.items()})


def _with_pairs(model: Model, sites: Sites, crossed: tuple[tuple[str, str], ...]) -> Model:
    asked = _replanned(model, crossed=crossed)
    keys: Ints = np.zeros(1, dtype=np.int64)
    width = 1 << asked.structure.key_count.bit_length()
    while width > 1 and len(keys):
        keys, width = _divided(lambda cells: sites.ask(PAIRS.request(asked, cells))["counts"], keys, width, _CELLS)
        if len(keys) > MAX_PAIRS:
            return model
    listed = _replanned(asked, pairs=packed_integers(keys))
    saves_little = listed.structure.entries > _WORTHWHILE * model.structure.entries
    return model if saves_little and model.structure.entries <= MAX_ENTRIES else _in_fixed_order(listed)


def _divided(ask: Callable[[Mapping[str, Floats]], Floats], starts: Ints, width: int, cells: int) -> tuple[Ints, int]:
    """One round: where the parts of these cells start that are not empty, and their width. Widths are powers of 2."""
    parts = min(width, 1 << (max(cells // len(starts), _FEWEST_PARTS).bit_length() - 1))
    steps = width // parts * np.arange(parts + 1)
    cell, part = np.nonzero(ask({"starts": starts.astype(float), "steps": steps.astype(float)}) > 0.5)
    return starts[cell] + steps[part], width // parts


def _in_fixed_order(model: Model) -> Model:
    """Sorts anonymous groups by the shared nodes that they see.

    The order of their tags is random. It would change the fill of the factor, and so perhaps the budget of points.
    """
    if not model.anonymous:
        return model
    structure, place, tags = model.structure, np.arange(model.size), {}
    pairs = list(structure.occupied())
    shared, other = map(np.concatenate, zip(*pairs, strict=True))
    is_shared = shared < model.anonymous[0].nodes.start
    count, total, squares = (np.bincount(other, is_shared * shared**k, model.size) for k in (0.0, 1.0, 2.0))
    for effect, listed in zip(model.anonymous, model.tags, strict=True):
        nodes = effect.visible.reshape(-1, len(listed))
        order = np.lexsort([squares[nodes[0]], count[nodes[0]], total[nodes[0]] / count[nodes[0]].clip(1)])
        place[nodes[:, order]], tags[effect.name] = nodes, packed_integers(listed[order])
    keys = np.concatenate([structure.keys(index, place[a], place[b]) for index, (a, b) in enumerate(pairs)])
    return _replanned(model, anonymous=tags, pairs=packed_integers(np.sort(keys)))


def _replanned(model: Model, **keys: object) -> Model:
    return Model(model.study, model.plan.model_copy(update={**keys, "format": 3}))
