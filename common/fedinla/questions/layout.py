"""The questions by which a large layout becomes sparse. Both ask for a histogram of whole numbers, called keys.

Its cells begin at each of `starts` plus each of `steps`, the last of which ends them. The coordinator divides the
cells that are not empty and asks again, so the cost follows the keys that occur, and not all that could.
"""

from fedinla.errors import RefusalError
from fedinla.model import Model
from fedinla.questions.exact import MAX_NUMBERS
from fedinla.questions.question import MODEL_CELLS, Arrays, Cells, Question, Shapes
from fedinla.study import Study

TAG_BITS = 46  # the number of a private term comes before them, and a key must be exact as a float


def _histogram(_: Model, arrays: Arrays) -> tuple[Shapes, Shapes]:
    starts, steps = (max(arrays[name].size if name in arrays else 0, 1) for name in ("starts", "steps"))
    if starts * steps > MAX_NUMBERS:
        raise RefusalError(f"A request for a histogram has more than {MAX_NUMBERS:,} cells. Ask for fewer.")
    return {"starts": (starts,), "steps": (steps,)}, {"counts": (starts, steps - 1)}


def _tags(model: Model, arrays: Arrays) -> tuple[Shapes, Shapes]:
    """`terms` is 1 for each private term that is meant. `objections` is 1 if the site's rules forbid them nodes."""
    takes, expects = _histogram(model, arrays)
    return takes | {"terms": (len(model.private),)}, expects | {"objections": (1,)}


def _effect_count(study: Study) -> int:
    return len(study.all_effects) + sum(not term.private for term in study.random_terms.values())


def may_have_anonymous_groups(study: Study) -> bool:
    """The further answers and a partial likelihood work with the Schur complement itself."""
    is_partial = any(each.distribution.partial for each in study.likelihoods.values())
    has_further = study.standardise or study.forest or study.robust_key or study.imputes
    has_private = any(term.private for term in study.random_terms.values())
    return has_private and _effect_count(study) > 0 and not (is_partial or has_further)


def may_list_pairs(study: Study) -> bool:
    """A standardised mean is over rows with other pairs than the file's."""
    return (_effect_count(study) > 1 and not study.standardise) or may_have_anonymous_groups(study)


TAGS = Question[Model](
    "tags",
    "only beside a shared effect of about 800 nodes or more, a random number for each private group, and whether the "
    "policy lets the curvature then have a nameless row for each group, which shows the nodes that its rows come from",
    _tags,
    Cells.SITE,
    answered_in="layout",
    feature="anonymous-groups",
    applies=may_have_anonymous_groups,
)
PAIRS = Question[Model](
    "pairs",
    "only for two large crossed effects, the number of rows in each pair of their nodes",
    _histogram,
    MODEL_CELLS,
    answered_in="layout",
    feature="occupied-pairs",
    applies=may_list_pairs,
)
QUESTIONS = (TAGS, PAIRS)
