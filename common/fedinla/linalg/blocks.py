"""A sparse factor cut into dense blocks of columns, with the index maps that numerical work on them needs."""

from dataclasses import dataclass

import numpy as np

from fedinla.arrays import Ints
from fedinla.linalg.pattern import Pattern

# The cost of a block beyond its arithmetic, in operations: the calls from Python, and moving one number by index.
_CALL_COST = 250_000
_MOVE_COST = 25
# Work on padding, as a share of that overhead, at which a block stops growing.
_WASTE = 0.5


@dataclass(frozen=True, slots=True)
class Block:
    """Columns start..stop of the factor, which are zero below the block outside `rows`.

    The block's front is a square in Fortran order on its columns followed by its rows, of which only the lower
    triangle counts. The front's first `width` columns are the block's panel.

    parent:     the block that holds the first of `rows`, and has all of them in its front; −1 without rows.
    in_parent:  where `rows` lie in the parent's front.
    children:   the blocks whose parent this is, ascending.
    entries:    the pattern's entries in these columns; `positions` says where they lie in the flattened panel.
    """

    start: int
    stop: int
    rows: Ints
    parent: int
    in_parent: Ints
    children: list[int]
    entries: slice
    positions: Ints

    @property
    def width(self) -> int:
        return self.stop - self.start

    @property
    def height(self) -> int:
        return self.stop - self.start + len(self.rows)

    @property
    def flops(self) -> int:
        """Roughly, of factorising or inverting this block."""
        return self.width * self.height**2


def make_blocks(pattern: Pattern, parent: Ints, counts: Ints, indptr: Ints, indices: Ints) -> list[Block]:
    """Blocks, children first, for a factor of `pattern` with the given elimination tree and column lengths.

    `indptr` and `indices` are a lower triangle in CSC form that contains the pattern and must fit in the panels.
    """
    bounds = _amalgamate(parent, counts)
    owner = np.repeat(np.arange(len(bounds) - 1), np.diff(bounds))
    entry_bounds = np.append(pattern.diagonal, pattern.nnz)[bounds].tolist()
    children: list[list[int]] = [[] for _ in bounds]
    local = np.empty(pattern.size, dtype=np.intp)
    blocks: list[Block] = []
    for index in range(len(bounds) - 1):
        start, stop = bounds[index], bounds[index + 1]
        seen = np.concatenate([indices[indptr[start] : indptr[stop]], *(blocks[c].rows for c in children[index])])
        rows = _distinct(seen[seen >= stop].astype(np.intp, copy=False), local)
        height = stop - start + len(rows)
        local[start:stop] = np.arange(stop - start)
        local[rows] = np.arange(stop - start, height)
        for child in children[index]:
            blocks[child].in_parent[:] = local[blocks[child].rows]
        above = int(owner[rows[0]]) if len(rows) else -1
        children[above].append(index)  # roots gather in the spare last list
        entries = slice(entry_bounds[index], entry_bounds[index + 1])
        positions = (pattern.cols[entries] - start) * height + local[pattern.rows[entries]]
        blocks.append(Block(start, stop, rows, above, np.empty_like(rows), children[index], entries, positions))
    return blocks


def _distinct(values: Ints, scratch: Ints) -> Ints:
    """Like np.unique, but sorts only what is left."""
    numbers = np.arange(len(values))
    scratch[values] = numbers
    return np.sort(values[scratch[values] == numbers])


def _amalgamate(parent: Ints, counts: Ints) -> list[int]:
    """Bounds of the blocks: supernodes, merged with a child or sibling on their left wherever that costs less."""
    size = len(parent)
    continues = (parent[:-1] == np.arange(1, size)) & (counts[:-1] == counts[1:] + 1)
    lasts = np.flatnonzero(np.append(~continues, True))
    supernodes = np.column_stack([lasts + 1, counts[lasts] - 1, parent[lasts], np.append(counts, 0)[parent[lasts]]])
    merged: list[tuple[int, int, int, int, int]] = []  # start, rows, parent column, cost, arithmetic before merging
    start = 0
    for stop, rows, above, parent_count in supernodes.tolist():
        overhead, needed = _costs(stop - start, rows)
        cost = overhead + needed
        while merged:
            left_start, left_rows, left_above, left_cost, left_needed = merged[-1]
            if left_above < stop:
                joint_rows = rows
            elif left_above == above:
                joint_rows = min(left_rows + rows - 1, parent_count) if rows else 0
            else:
                break
            overhead, arithmetic = _costs(stop - left_start, joint_rows)
            # One more column always looks cheap beside a block of its own, so bound the work on zeros as well.
            if overhead + arithmetic > left_cost + cost or arithmetic - left_needed - needed > _WASTE * overhead:
                break
            start, rows, cost, needed = left_start, joint_rows, overhead + arithmetic, left_needed + needed
            merged.pop()
        merged.append((start, rows, above, cost, needed))
        start = stop
    return [block[0] for block in merged] + [size]


def _costs(width: int, rows: int) -> tuple[int, int]:
    """The overhead and the arithmetic of the selected inverse on one block."""
    return _CALL_COST + _MOVE_COST * (width + rows) ** 2, width * (width + rows) * (width + 2 * rows)
