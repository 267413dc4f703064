import json
import re

import pytest
from pydantic import ValidationError

from fedinla.effects import build_effect, node_labels
from fedinla.errors import InputError
from fedinla.study.effects import EffectSpec, inline_files
from tests.effects.test_models import GRAPH, MESH, SPACES, grid

IID = {"model": "iid", "index": "x"}
FIELD = SPACES["matern"][0]


@pytest.mark.parametrize(
    "table",
    [
        *(table for table, *_ in SPACES.values()),
        {**IID, "levels": [1, "b"], "sites": ["north"], "over": grid("rw1", 4, "t", cyclic=True)},
        {**IID, "range": [0.1, 1 / 3], "bins": 7},
        {**FIELD, "mesh": {"box": [0, 0, 1, 0.7], "max_edge": 0.3}},
    ],
)
def test_json_round_trip_is_exact(table, tmp_path):
    spec = EffectSpec.model_validate(inline_files("f", table, tmp_path))
    text = spec.model_dump_json()
    again = EffectSpec.model_validate_json(text)
    assert (again, hash(again), again.model_dump_json()) == (spec, hash(spec), text)
    assert EffectSpec.model_validate(inline_files("f", json.loads(text), tmp_path)) == spec


@pytest.mark.parametrize(
    ("table", "open_indices", "labels", "numbers"),
    [
        (IID, "x", "x", ""),
        ({**IID, "levels": ["a"], "over": {"model": "iid", "index": "t"}}, "t", "xt", ""),
        ({**IID, "range": [1, 3]}, "", "", "x"),
        ({**SPACES["bym2"][0], "over": grid("rw1", 3, "t")}, "", "x", "t"),
        ({**FIELD, "over": grid("ar1", 3, "t")}, "", "", "xyt"),
    ],
)
def test_columns(table, open_indices, labels, numbers):
    spec = EffectSpec.model_validate(table)
    assert (spec.open_indices, spec.label_columns, spec.number_columns) == (
        *map(tuple, (open_indices, labels, numbers)),
    )


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ({**IID, "model": "RW2"}, "Did you mean 'rw2'"),
        ({**IID, "cyclical": True}, "Did you mean 'cyclic'"),
        ({**IID, "model": "rw1"}, "needs `range`. Add range = [first, last]"),
        (grid("ar1", 4, cyclic=True), "takes no `cyclic`. Remove it, or choose from: rw1, rw2"),
        ({**FIELD, "index": "x"}, "takes no `index`"),
        ({**IID, "bins": 3}, "`bins` divides a range"),
        (grid("iid", 3, levels=["a"]), "Remove one"),
        (grid("rw1", 1), "lower number to a higher"),
        (grid("rw1", 2.5), "add `bins`"),
        (grid("rw1", float("inf")), "finite"),
        (grid("rw2", 2), "at least 3 nodes"),
        (grid("rw1", 10**12), "more than 2,000,000 nodes"),
        (grid("rw1", 2, bins=10**30), "more than 2,000,000 nodes"),
        (grid("rw1", 10**4, over=grid("ar1", 10**4, "t")), "more than 2,000,000 nodes"),
        ({**IID, "levels": ["a", "a"]}, "level 'a' is named twice"),
        ({**IID, "over": IID}, "column 'x' is named twice"),
        ({**IID, "over": grid("rw2", 5, "t")}, "Choose from: ar1, iid, rw1"),
        ({**IID, "over": grid("rw1", 5, "t", sites=["a"])}, "of its own"),
        ({**IID, "model": "besag", "graph": "areas.graph"}, "valid dictionary"),
        ({**IID, "model": "besag", "graph": {**GRAPH, "labels": ["a"]}}, "as many neighbour lists"),
        ({**FIELD, "mesh": {"vertices": "v.csv", "triangles": "t.csv"}}, "valid tuple"),
        ({**FIELD, "mesh": {**MESH, "triangles": [[1, 2, 10**30]]}}, "less than or equal"),
        ({**FIELD, "mesh": {**MESH, "triangles": []}}, "three corners"),
    ],
)
def test_bad_tables_say_what_to_do(table, words):
    with pytest.raises(ValidationError, match=re.escape(words)):
        EffectSpec.model_validate(table)


def test_agreed_labels_become_nodes_and_are_bounded():
    spec = EffectSpec.model_validate({**IID, "over": grid("ar1", 2, "t")})
    assert node_labels(build_effect("f", spec, {"x": ("a", "b")})) == ["a:1", "b:1", "a:2", "b:2"]
    with pytest.raises(InputError, match="no site has a value in column 'x'"):
        build_effect("f", spec, {"x": ()})
    spec = EffectSpec.model_validate({**IID, "over": grid("ar1", 3000, "t")})
    with pytest.raises(InputError, match="more than 2,000,000 nodes"):
        build_effect("f", spec, {"x": tuple(map(str, range(3000)))})
