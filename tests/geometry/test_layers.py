"""Shapefiles and GeoPackages give the study that the same map gives as GeoJSON."""

import json
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest
import shapely

import fedinla
from fedinla.errors import InputError
from fedinla.geometry.sources import inline_graph, inline_mesh

raw = pytest.importorskip("pyogrio.raw")
pyproj = pytest.importorskip("pyproj")

AREAS = [shapely.box(8 + i, 59, 9 + i, 60) for i in range(3)]
CODES = ["01001", "01002", "Tromsø"]


def write(path, areas=AREAS, codes=CODES, crs="EPSG:4326", **options):
    convert = pyproj.Transformer.from_crs("EPSG:4326", crs, always_xy=True).transform
    if crs != "EPSG:4326":
        areas = shapely.transform(shapely.segmentize(areas, 0.01), lambda xy: np.column_stack(convert(*xy.T)))
    values = np.array(codes, dtype=object if isinstance(codes[0], str) else None)
    raw.write(
        str(path), shapely.to_wkb(areas), [values], ["code"], crs=crs, geometry_type=areas[0].geom_type, **options
    )
    return path


def graph(path, **more):
    return inline_graph({"map": path.name, "id": "code"} | more, path.parent)


def test_every_format_gives_the_same_graph(tmp_path):
    features = [
        {"properties": {"code": code}, "geometry": area.__geo_interface__}
        for code, area in zip(CODES, AREAS, strict=True)
    ]
    (tmp_path / "map.geojson").write_text(json.dumps({"features": features}))
    write(tmp_path / "map.shp")
    odd = tmp_path / "new! maps;1"
    odd.mkdir()
    with zipfile.ZipFile(odd / "map.zip", "w") as archive:
        for suffix in ("shp", "shx", "dbf", "prj"):  # without the code page
            archive.write(tmp_path / f"map.{suffix}", f"2024/MAP.{suffix.upper()}")
            archive.writestr(f"__MACOSX/2024/._MAP.{suffix}", "")
    wanted = inline_graph({"geojson": "map.geojson", "id": "code"}, tmp_path)
    assert (wanted["labels"], wanted["neighbours"]) == (CODES, [[2], [1, 3], [2]])
    for path in (tmp_path / "map.shp", odd / "map.zip", write(tmp_path / "map.gpkg")):
        assert graph(path) == wanted


def test_a_layer_is_needed_only_among_several_of_polygons(tmp_path):
    path = write(tmp_path / "map.gpkg", shapely.centroid(AREAS), layer="towns")
    assert graph(write(path, layer="districts"))["labels"] == CODES
    write(path, AREAS[:2], [7, 8], layer="regions")
    assert graph(path, layer="regions")["labels"] == ["7", "8"]
    with pytest.raises(InputError, match="Set `layer` to one of: districts, regions"):
        graph(path)
    with pytest.raises(InputError, match="Did you mean 'regions'"):
        inline_mesh({"boundary": "map.gpkg", "layer": "region", "max_edge": 30}, tmp_path, degrees=True)


def test_a_faulty_map_is_told(tmp_path, monkeypatch):
    path = write(tmp_path / "map.shp")
    (tmp_path / "text.gpkg").write_text("<OGRVRTDataSource/>")
    (tmp_path / "cut.gpkg").write_bytes(write(tmp_path / "whole.gpkg").read_bytes()[:3000])
    with pytest.raises(InputError, match="It has: code"):
        graph(path, id="name")
    with pytest.raises(InputError, match=r"Feature 2 .* no property 'code'"):
        graph(write(tmp_path / "gap.shp", codes=[1.0, np.nan, 3.0]))
    with pytest.raises(InputError, match="is a map"):
        inline_graph("map.shp", tmp_path)
    path.write_bytes(path.read_bytes()[:-40])
    with pytest.raises(InputError, match=r"Feature 3|damaged"):
        graph(path)
    (tmp_path / "map.dbf").unlink()
    faults = {"map.shp": "lacks map.dbf", "no.zip": "Cannot read", "text.gpkg": "not the kind", "cut.gpkg": "damaged"}
    for name, words in faults.items():
        with pytest.raises(InputError, match=words):
            graph(tmp_path / name)
    monkeypatch.setitem(sys.modules, "pyogrio", None)
    with pytest.raises(InputError, match=r"fedinla\[maps\]"):
        graph(tmp_path / "whole.gpkg")


@pytest.mark.parametrize(
    "crs", ["EPSG:4326", "EPSG:25832", "EPSG:3857", "+proj=utm +zone=32 +datum=WGS84 +units=us-ft"]
)
def test_a_boundary_in_any_system_gives_the_mesh_of_its_degrees(tmp_path, crs):
    write(tmp_path / "map.shp", crs=crs)
    mesh = inline_mesh({"boundary": "map.shp", "max_edge": 30}, tmp_path, degrees=True)
    wanted = inline_mesh({"box": [8, 59, 11, 60], "max_edge": 30}, tmp_path, degrees=True)
    assert mesh["centre"] == wanted["centre"]
    np.testing.assert_allclose(mesh["vertices"], wanted["vertices"], atol=1e-3)


def test_without_degrees_a_boundary_keeps_its_unit_and_must_have_true_distances(tmp_path):
    def mesh(crs, max_edge):
        return inline_mesh({"boundary": write(tmp_path / "map.gpkg", crs=crs), "max_edge": max_edge}, tmp_path)

    assert 6.5e6 < np.mean(mesh("EPSG:25832", 30_000)["vertices"], axis=0)[1] < 6.7e6
    for crs, words in (("EPSG:25832", r"\(metre\)"), ("EPSG:4326", "degrees = true"), ("EPSG:3857", "factor of 2.0")):
        with pytest.raises(InputError, match=words):
            mesh(crs, 30)


def test_codes_find_their_areas_with_or_without_leading_zeros(tmp_path):
    def effects(in_map, in_rows):
        source = {"map": str(write(tmp_path / "map.gpkg", codes=in_map)), "id": "code"}
        area = {"model": "besag", "index": "area", "graph": source}
        study = {"formula": "y ~ 1", "family": "poisson", "effects": {"area": area}}
        rows = pd.DataFrame({"area": in_rows, "y": [5, 40, 20]})
        return fedinla.fit(study, {"a": rows}).effects["area"].to_numpy()

    padded, plain = ["0101", "0102", "1100"], [101, 102, 1100]
    np.testing.assert_array_equal(effects(padded, plain), effects(plain, padded))
    with pytest.raises(InputError, match="not an area"):
        effects(["0101", "00101", "102"], [101, 101, 102])
