"""Shapefiles, zipped or not, and GeoPackages, read through pyogrio. Only the author of a study needs the extra."""

import shutil
import tempfile
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from pathlib import Path, PurePath, PurePosixPath
from typing import Any, NamedTuple

import shapely

from fedinla.errors import InputError, suggest

SUFFIXES = (".shp", ".gpkg", ".zip")
NEEDS_EXTRA = "needs an extra. Run: pip install 'fedinla[maps]'"
# GDAL opens whatever it recognises, and some of its formats point to other files or to the network.
_SIGNATURES = {".shp": b"\x00\x00\x27\x0a", ".gpkg": b"SQLite format 3\x00"}
_PARTS = {".shp": (".shp", ".shx", ".dbf", ".prj", ".cpg"), ".gpkg": (".gpkg", ".gpkg-wal")}


class Layer(NamedTuple):
    """Features as GeoJSON has them, though a geometry may be shapely's. `crs` is empty if the file names none."""

    features: list[dict[str, Any]]
    crs: str


def read_layer(path: Path, layer: str = "") -> Layer:
    """`layer` may be left out where only one can hold polygons."""
    try:
        from pyogrio import errors, list_layers, raw
    except ImportError:
        raise InputError(f"Reading {path} {NEEDS_EXTRA}") from None
    try:
        with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # GDAL's, about what it has repaired
            layers = [
                (stem if copy.suffix == ".shp" else name, copy, name)
                for stem, copy in _copies(path, Path(folder))
                for name, kind in list_layers(copy)
                if kind and not any(word in kind for word in ("Point", "LineString"))
            ]
            _, copy, name = layers[_chosen(path, [title for title, _, _ in layers], layer)]
            meta, _, shapes, fields = raw.read(copy, layer=name, force_2d=True, datetime_as_string=True)
        geometries = shapely.from_wkb(shapes, on_invalid="ignore")
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Paths are relative to the study file.") from None
    except (errors.DataSourceError, errors.DataLayerError, zipfile.BadZipFile, RuntimeError, UnicodeError):
        raise InputError(f"{path} is damaged or incomplete. Export the map again.") from None
    if not len(geometries):
        raise InputError(f"{path} holds no features. Export the map again.")
    columns = {name: [*map(_value, values.tolist())] for name, values in zip(meta["fields"], fields, strict=True)}
    features = [
        {"geometry": geometry, "properties": {name: values[row] for name, values in columns.items()}}
        for row, geometry in enumerate(geometries)
    ]
    return Layer(features, meta["crs"] or "")


def _copies(path: Path, folder: Path) -> Iterator[tuple[str, Path]]:
    """Each map's name, and a copy under a plain one: pyogrio takes some characters of a path for those of a URL."""
    with ExitStack() as stack:
        path.stat()
        members: dict[PurePath, Any] = {}
        if path.suffix.lower() == ".zip":
            archive = stack.enter_context(zipfile.ZipFile(path))
            # A Mac adds a hidden twin of each file.
            members = {PurePosixPath(name): zipfile.Path(archive, name) for name in archive.namelist()}
            maps = [each for each in members if each.suffix.lower() in _PARTS and not each.name.startswith("._")]
        else:
            members, maps = {each: each for each in (*path.parent.iterdir(), path)}, [path]
        for number, main in enumerate(maps):
            kind = main.suffix.lower()
            parts = {
                each.suffix.lower(): member
                for each, member in members.items()
                if (each.parent, each.stem.lower()) == (main.parent, main.stem.lower())
                and each.suffix.lower() in _PARTS[kind]
            }
            if kind == ".shp" and (lacking := [suffix for suffix in (".shx", ".dbf") if suffix not in parts]):
                raise InputError(
                    f"{path} lacks {main.stem}{lacking[0]}. A shapefile is several files: keep them together."
                )
            for suffix, member in (parts | {kind: members[main]}).items():
                with member.open("rb") as source, (folder / f"map{number}{suffix}").open("wb") as copy:
                    shutil.copyfileobj(source, copy)
            with (folder / f"map{number}{kind}").open("rb") as written:
                if not written.read(16).startswith(_SIGNATURES[kind]):
                    raise InputError(f"{path} is not the kind of map that its name says. Export the map again.")
            yield main.stem, folder / f"map{number}{kind}"


def _chosen(path: Path, names: list[str], layer: str) -> int:
    if not names:
        raise InputError(f"{path} holds no layer of polygons. Export the areas as a shapefile or a GeoPackage.")
    found = [position for position, name in enumerate(names) if layer in ("", name)]
    if len(found) == 1:
        return found[0]
    if layer and found:
        raise InputError(f"{path} has several layers named '{layer}'. Unpack it, and name one file.")
    problem = f"has no polygons in a layer '{layer}'.{suggest(layer, names)}" if layer else "has several layers."
    raise InputError(f"{path} {problem} Set `layer` to one of: {', '.join(names)}.")


def _value(value: object) -> object:
    """A shapefile that names no code page is read as Latin-1, though it is often UTF-8."""
    if isinstance(value, str):
        with suppress(UnicodeError):
            return value.encode("latin-1").decode("utf-8")
    return None if value != value else value
