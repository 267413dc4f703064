import json
import re

import numpy as np
import pytest
import shapely

from fedinla.errors import InputError
from fedinla.study.effects import EffectSpec, inline_files

ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "cp1252"]
MAP = {"geojson": "areas.geojson", "id": "code"}
FILES = {"vertices": "v.csv", "triangles": "t.csv"}
BOX = {"box": [0, 0, 1, 1], "max_edge": 0.5}


def graph(source, base):
    return EffectSpec(**inline_files("area", {"model": "besag", "index": "a", "graph": source}, base)).graph


def mesh(source, base):
    table = {"model": "matern", "coordinates": ["x", "y"], "mesh": source}
    return EffectSpec(**inline_files("field", table, base)).mesh.build()


def collection(*areas):
    features = [
        {"type": "Feature", "properties": {"code": code}, "geometry": shape and shape.__geo_interface__}
        for code, shape in areas
    ]
    return json.dumps({"type": "FeatureCollection", "features": features}, ensure_ascii=False)


@pytest.mark.parametrize("encoding", ENCODINGS)
def test_graph_file_in_any_order_from_any_system(tmp_path, encoding):
    (tmp_path / "maps").mkdir()
    (tmp_path / "maps/a.graph").write_bytes("4 # é\r\n3 1 1\r\n1 2 2\r\n 3\r\n2\t1 1\r\n4 0\r\n".encode(encoding))
    found = graph("maps\\a.graph", tmp_path)
    assert (found.labels, found.neighbours) == (("1", "2", "3", "4"), ((2, 3), (1,), (1,), ()))


def test_a_graph_counted_from_zero_describes_areas_from_one(tmp_path):
    (tmp_path / "a.graph").write_text("4\n2 1 0\n0 2 1 2\n1 1 0\n3 0\n")
    found = graph("a.graph", tmp_path)
    assert (found.labels, found.neighbours) == (("1", "2", "3", "4"), ((2, 3), (1,), (1,), ()))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "not a graph file"),
        ("0", "at least 1"),
        ('{"type": "FeatureCollection"}', "map ="),
        ("2  1 1 2  2 0", "asymmetric: area 1 lists 2 as a neighbour, but 2 does not list 1"),
        ("2  1 1 2  2 2 1", "ends within the entry of area 2"),
        ("3  1 1 2  2 1 1 3  3 1 2", "area 3"),
        ("2  1 0  1 0", "unexpected entry for area 1"),
        ("2  0 1 2  2 1 0", "List areas 1 to 2"),
        ("999999999  1 0", "no entry for area 2"),
        ("2  1 1 7  2 0", "Area 1 lists neighbour 7"),
        ("1  1 1 1", "lists itself"),
    ],
)
def test_bad_graph_files_are_named(tmp_path, text, words):
    (tmp_path / "a.graph").write_text(text)
    with pytest.raises(InputError, match=rf"\[effects.area\].*a\.graph.*{re.escape(words)}"):
        graph("a.graph", tmp_path)


@pytest.mark.parametrize("encoding", ENCODINGS)
def test_areas_that_touch_are_neighbours(tmp_path, encoding):
    enclave = shapely.box(0.4, 0.4, 0.6, 0.6)
    areas = [
        ("Liège", shapely.box(0, 0, 1, 1) - enclave),
        ("007", enclave),
        (3, shapely.box(1 + 1e-9, 0.2, 2, 0.8) | shapely.box(5, 5, 6, 6)),  # a rounding gap, and an exclave
        (4.0, shapely.box(6, 6, 7, 7)),  # meets at a corner
        ("isle", shapely.box(0, 1.01, 1, 2)),
    ]
    bow_tie = ("knot", shapely.Polygon([(8, 0), (9, 1), (9, 0), (8, 1)]))
    (tmp_path / "areas.geojson").write_bytes(collection(*areas, bow_tie).encode(encoding))
    found = graph(MAP, tmp_path)
    assert found.labels == ("Liège", "007", "3", "4", "isle", "knot")
    assert found.neighbours == ((2, 3), (1,), (1, 4), (3,), (), ())
    for rings, (_, area) in zip(found.outlines[:-1], areas, strict=True):
        signed = [shapely.Polygon(ring).area * (1 if shapely.LinearRing(ring).is_ccw else -1) for ring in rings]
        assert sum(signed) == pytest.approx(area.area)


SQUARE = shapely.box(0, 0, 1, 1)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("PK", "is not GeoJSON"),
        ("[]", "holds no features"),
        (collection(("a", SQUARE), ("a", SQUARE)), "area id 'a' occurs more than once"),
        (collection(("a", SQUARE), (None, SQUARE)), "Feature 2 of .* has no property 'code'"),
        (collection(("a", SQUARE)).replace("code", "CODE"), "Did you mean 'CODE'"),
        (collection(("a", shapely.Point(0, 0))), "Feature 1 of .* is not a polygon"),
        (collection(("a", None)), "Feature 1 of .* is not a polygon"),
    ],
)
def test_bad_maps_are_named(tmp_path, text, words):
    (tmp_path / "areas.geojson").write_text(text)
    with pytest.raises(InputError, match=words):
        graph(MAP, tmp_path)


@pytest.mark.parametrize(
    "vertices",
    [
        "x,y\n0,0\n1.5,0\n0,1\n",
        "0, 0\n1.5, 0\n\n0, 1",
        "0  0\n1.5 0\n0 1",
        "\ufeffx;y\r\n0;0\r\n1,5;0\r\n0;1\r\n;\r\n",
        '"","V1","V2","V3"\n"1",0,0,0\n"2",1.5,0,0\n"3",0,1,0\n',
        ",0,1\n0,0,0\n1,1.5,0\n2,0,1\n",
    ],
)
def test_mesh_files_from_r_pandas_and_excel(tmp_path, vertices):
    (tmp_path / "v.csv").write_bytes(vertices.encode())
    (tmp_path / "t.csv").write_text("a,b,c\n1,2,3\n")
    found = mesh(FILES, tmp_path)
    assert (found.vertices.tolist(), found.triangles.tolist()) == ([[0, 0], [1.5, 0], [0, 1]], [[0, 1, 2]])


@pytest.mark.parametrize("name", ["edge.csv", "edge.geojson"])
def test_mesh_from_a_boundary_follows_it(tmp_path, name):
    (tmp_path / "edge.csv").write_text("x,y\n0,0\n4,0\n4,1\n1,1\n1,4\n0,4\n")
    (tmp_path / "edge.geojson").write_text(collection((1, shapely.box(0, 0, 4, 1)), (2, shapely.box(0, 0, 1, 4))))
    found = mesh({"boundary": name, "max_edge": 0.3, "margin": 0.5}, tmp_path)
    assert found.locate(np.array([[4.5, 1], [0, 4.5], [3, 3]]))[2].tolist() == [True, True, False]


@pytest.mark.parametrize(
    ("source", "words"),
    [
        ("v.csv", "must be a table"),
        ({"vertices": "v.csv"}, "'triangles' is missing"),
        ({**FILES, "triangles": "absent.csv"}, "Cannot read .*absent.csv"),
        ({**FILES, "triangles": "v.csv"}, "Line 2 of .*v.csv must hold exactly 3 numbers"),
        (FILES, "t.csv: Triangle 1 of the mesh names vertex 0"),
        ({**BOX, "margn": 1}, "Did you mean 'margin'"),
        ({**BOX, "box": [0, 1, 0, 1]}, "x0 < x1"),
        ({**BOX, "max_edge": [1, 2]}, "one number above 0"),
        ({**BOX, "max_edge": 1e-300}, "too short"),
        ({"boundary": "v.csv", "max_edge": 1}, "does not cross itself"),
    ],
)
def test_bad_mesh_sources_are_named(tmp_path, source, words):
    (tmp_path / "v.csv").write_text("x,y\n0,0\n1,0\n0,1\n1,1\n")
    (tmp_path / "t.csv").write_text("0,1,2\n")
    with pytest.raises(InputError, match=words):
        mesh(source, tmp_path)
