"""Which sums over few sites follow from the sums that a study shows, by adding and subtracting them.

Each sum shown is a row of 0s and 1s over the sites. A combination of the rows that is zero outside the sites T, and not
at a given site, exists exactly when that site's column is independent of the columns outside T.
"""

from collections.abc import Collection, Sequence
from itertools import combinations, count

import numpy as np

_MOST_TRIED = 2_000


def fewest_with(site: str, sites: Sequence[str], shown: Collection[Collection[str]], below: int) -> tuple[str, ...]:
    """Fewer than `below` sites, `site` among them, of whose parts alone a combination can be worked out. Or none.

    The sum over all `sites` is shown too. If the sums overlap in too many ways to search, `site` is taken to be alone.
    """
    if not shown:  # the usual case, which every site asks about every other
        return ()
    alike: dict[tuple[bool, ...], list[str]] = {}  # no combination tells these apart
    for each in sites:
        alike.setdefault((True, *(each in part for part in shown)), []).append(each)
    own = next(column for column, members in alike.items() if site in members)
    others = [column for column in alike if column != own]
    small = [column for column in others if len(alike[own]) + len(alike[column]) < below]
    found: list[tuple[str, ...]] = []
    tried = count()
    for size in range(min(below - len(alike[own]), len(small) + 1)):
        for chosen in combinations(small, size):
            if next(tried) == _MOST_TRIED:
                return min(found, key=len, default=(site,))
            within = tuple(each for column in (own, *chosen) for each in alike[column])
            outside = [column for column in others if column not in chosen]
            if len(within) < min(below, len(sites)) and _rank([own, *outside]) > _rank(outside):
                found.append(within)
    return min(found, key=len, default=())


def _rank(columns: list[tuple[bool, ...]]) -> int:
    return int(np.linalg.matrix_rank(np.array(columns, dtype=float)))
