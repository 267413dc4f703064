"""Fields over longitude and latitude, against pyproj."""

import numpy as np
import pandas as pd
import pytest

import fedinla
from fedinla.checks.study import check_study
from fedinla.errors import InputError
from fedinla.geometry.projection import project
from fedinla.study import Study
from fedinla.study.vocabulary import words_of

pyproj = pytest.importorskip("pyproj")
EARTH = pyproj.Geod(ellps="WGS84")
CENTRES = [(10.0, 60.0), (-58.4, -34.6), (0.0, 0.0), (179.5, -17.0), (30.0, 90.0)]


def stereographic(centre):
    return pyproj.Proj(proj="stere", lon_0=centre[0], lat_0=centre[1], ellps="WGS84", units="km")


def keys(mesh, coordinates=("lon", "lat"), **more):
    field = {"model": "matern", "coordinates": list(coordinates), "mesh": mesh, "degrees": True} | more
    return {"formula": "y ~ 1", "family": "gaussian", "effects": {"f": field}}


@pytest.mark.parametrize("centre", CENTRES)
@pytest.mark.parametrize(("km", "most"), [(100, 0.00012), (500, 0.002), (1000, 0.007), (2500, 0.042)])
def test_distances_are_the_geodesic_ones_but_for_the_documented_excess(centre, km, most):
    bearing, ones = np.random.default_rng(0).uniform(0, 360, (2, 50)), np.ones(50)
    start = np.column_stack(EARTH.fwd(centre[0] * ones, centre[1] * ones, bearing[0], 1000 * km * ones)[:2])
    end = np.column_stack(EARTH.fwd(*start.T, bearing[1], 1000 * ones)[:2])
    lengths = np.linalg.norm(project(end, centre) - project(start, centre), axis=1)
    assert most / 2 < np.abs(lengths - 1).max() < most
    np.testing.assert_allclose(project(start, centre).T, stereographic(centre)(*start.T), atol=1e-6)


@pytest.mark.parametrize("box", [[170, -50, 190, -30], [-180, 80, 180, 90], [-125, 25, -66, 49]])
def test_a_mesh_without_a_margin_holds_its_whole_box(box):
    mesh = Study.from_keys(keys({"box": box, "max_edge": 150, "margin": 0})).effects["f"].mesh
    lon, lat = (each.ravel() for each in np.meshgrid(np.linspace(box[0], box[2], 41), np.linspace(box[1], box[3], 9)))
    assert mesh.build().locate(project(np.column_stack([(lon + 180) % 360 - 180, lat]), mesh.centre))[2].all()
    assert mesh.build().areas.sum() < 2e7


def test_the_study_holds_its_projection_and_an_older_one_is_as_it_was():
    given = {"vertices": [[9, 59], [11, 59], [10, 61]], "triangles": [[1, 2, 3]]}
    study, planar = Study.from_keys(keys(given)), Study.from_keys(keys(given, degrees=False))
    mesh = study.effects["f"].mesh
    wanted = stereographic(mesh.centre)(*np.transpose(given["vertices"]))
    np.testing.assert_allclose(np.transpose(mesh.vertices), wanted, atol=1e-5)
    assert Study.from_json(study.to_json()) == study == Study.from_keys(keys(mesh.model_dump()))
    assert words_of(study) - words_of(planar) == {"key effects.degrees", "key effects.mesh.centre"}
    assert planar.effects["f"].mesh.vertices[0] == (9, 59)
    assert "add degrees = true" in " ".join(check_study(planar))
    with pytest.raises(InputError, match="only if, its effect has degrees"):
        Study.from_keys(keys(mesh.model_dump(), degrees=False))


def test_mistakes_are_told():
    box = {"box": [9, 59, 11, 61], "max_edge": 30}
    assert check_study(Study.from_keys(keys(box))) == []
    assert "Put the longitude first" in check_study(Study.from_keys(keys(box, ("lat", "lon"))))[0]
    assert "so much of the globe" in check_study(Study.from_keys(keys({"box": [0, 0, 90, 60], "max_edge": 900})))[0]
    for wrong, words in (([5e5, 6e6, 6e5, 7e6], "these are not"), ([-170, -60, 170, 60], "half of the globe")):
        with pytest.raises(InputError, match=words):
            Study.from_keys(keys({"box": wrong, "max_edge": 500}))
    rows = pd.DataFrame({"y": [1.0, 2, 4], "lon": [10, 10, 730], "lat": [60, 60.5, 60]})
    with pytest.raises(InputError, match="decimal degrees"):
        fedinla.fit(keys(box), {"a": rows})


@pytest.mark.slow
def test_a_fit_and_its_predictions_are_those_of_rows_that_pyproj_has_projected(tmp_path):
    rng = np.random.default_rng(1)
    rows = pd.DataFrame({"lon": rng.uniform(8, 12, 120), "lat": rng.uniform(59, 61, 120)})
    rows["y"] = np.sin(rows.lon) + np.cos(2 * rows.lat) + rng.normal(0, 0.2, 120)
    degrees = keys({"box": [8, 59, 12, 61], "max_edge": 50})
    mesh = Study.from_keys(degrees).effects["f"].mesh.model_dump()
    rows["east"], rows["north"] = stereographic(mesh.pop("centre"))(rows.lon, rows.lat)
    sites = {"a": rows[rows.lon < 10], "b": rows[rows.lon >= 10]}
    fedinla.fit(degrees, sites).save(tmp_path / "result")
    ours, theirs = fedinla.load(tmp_path / "result"), fedinla.fit(keys(mesh, ("east", "north"), degrees=False), sites)
    np.testing.assert_allclose(ours.hyper, theirs.hyper, rtol=1e-4)
    np.testing.assert_allclose(ours.predict(rows[["lon", "lat"]])["mean"], theirs.predict(rows)["mean"], atol=1e-5)
    page = (tmp_path / "result" / "report.html").read_text()
    assert "projected to km" in page
    assert "km east from" in page
