"""Reads the text files of graphs and meshes, as any system saves them."""

import csv
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from fedinla.arrays import Floats
from fedinla.errors import InputError
from fedinla.textfiles import decode


def read_text(path: Path) -> str:
    try:
        return decode(path.read_bytes())[0]
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Paths are relative to the study file.") from None
    except UnicodeError:
        raise InputError(f"{path} is not plain text. Save it as text, in UTF-8.") from None


def read_numbers(path: Path, width: int) -> Floats:
    """(rows, width) from a CSV file with an optional header. Row names, and R's column z = 0, are dropped."""
    lines = [(number, line) for number, line in enumerate(read_text(path).splitlines(), 1) if line.strip(" \t,;")]
    if not lines:
        raise InputError(f"{path} is empty. It needs {width} numbers on each line.")
    delimiter = next((mark for mark in ";\t," if mark in lines[0][1]), " ")
    try:
        rows = [next(csv.reader([line.strip(" ")], delimiter=delimiter, skipinitialspace=True)) for _, line in lines]
    except csv.Error:
        raise InputError(f"{path} is not a CSV file. It needs {width} numbers on each line.") from None
    has_header = np.isnan([_number(cell) for cell in rows[0]]).all() or not rows[0][0]
    skip = int(not rows[0][0])
    table = []
    for (number, _), row in list(zip(lines, rows, strict=True))[int(has_header) :]:
        values = [_number(cell) for cell in row[skip:]]
        if len(values) < width or any(values[width:]) or not np.isfinite(values).all():
            raise InputError(f"Line {number} of {path} must hold exactly {width} numbers.")
        table.append(values[:width])
    return np.array(table).reshape(-1, width)


def _number(cell: str) -> float:
    try:
        return float(cell.replace(",", "."))
    except ValueError:
        return np.nan


def read_graph(path: Path) -> list[list[int]]:
    """Each area's neighbours, from an area count and then, for each area, its number, a count and its neighbours.

    As in R-INLA, a file that counts its areas from 0 describes the areas 1 to n.
    """
    words = [word for line in read_text(path).splitlines() for word in line.partition("#")[0].split()]
    if not words or not all(word.isdecimal() and len(word) < 10 for word in words):
        raise InputError(
            f"{path} is not a graph file, which holds only whole numbers: the area count, then for each area its "
            'number, its neighbour count and its neighbours. For a map, write graph = { map = "...", id = "..." }.'
        )
    size, *numbers = map(int, words)
    neighbours: dict[int, list[int]] = {}
    position, hint = 0, "."
    listed = set(_area_numbers(numbers))
    first = 0 if 0 in listed and size not in listed else 1
    areas = range(first, first + size)
    while position < len(numbers):
        area, start = numbers[position], position + 2
        if area not in areas or area in neighbours:
            remedy = f"List areas {first} to {areas.stop - 1} once each{hint}"
            raise InputError(f"{path} has an unexpected entry for area {area}. {remedy}")
        if start > len(numbers) or start + numbers[start - 1] > len(numbers):
            raise InputError(f"{path} ends within the entry of area {area}. Check its neighbour count{hint}")
        position = start + numbers[start - 1]
        neighbours[area] = numbers[start:position]
        hint = f", and check the neighbour count of area {area}, which comes before it."
    if len(neighbours) < size:
        absent = next(area for area in areas if area not in neighbours)
        raise InputError(f"{path} counts {size} areas, but has no entry for area {absent}. An island is '{absent} 0'.")
    return [[other + 1 - first for other in neighbours[area]] for area in areas]


def _area_numbers(numbers: list[int]) -> Iterator[int]:
    position = 0
    while position + 1 < len(numbers):
        yield numbers[position]
        position += 2 + numbers[position + 1]
