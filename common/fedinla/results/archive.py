"""A result as one file: a zip of .npy arrays and a JSON header. Nothing in it is pickled."""

import io
import json
import math
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import IO, Any

import numpy as np

from fedinla.arrays import Floats
from fedinla.errors import InputError
from fedinla.marginals import Mixture
from fedinla.plan import Plan
from fedinla.results.result import Estimates, PrivateResult, Result, Support
from fedinla.results.table import Table
from fedinla.study import Study

# A result has the format of its plan, from which its priors and its layout are rebuilt.
FORMAT = 3
_PRIVATE_FORMAT = 1
_HEADER = "header.json"


def result_to_bytes(result: Result) -> bytes:
    buffer = io.BytesIO()
    pack_result(result, buffer)
    return buffer.getvalue()


def result_from_bytes(content: bytes) -> Result:
    return unpack_result(io.BytesIO(content), "The result")


def pack_result(result: Result, file: IO[bytes]) -> None:
    support, marginals = result.support, result.marginals
    used = np.flatnonzero(support.curvature.any(axis=0))  # most pairs of nodes of crossed effects share no row
    tables = [result.fixed, result.hyper, *result.effects.values()]
    header = {
        "format": result.plan.format,
        "study": result.study.to_json(),
        "plan": result.plan.to_json(),
        "summary": result.summary,
        "effects": list(result.effects),
        "names": [table.names for table in tables],
        "entries": support.curvature.shape[1],
        "state": list(result.state),
    }
    if result.tables:  # the first release passes over a key that it does not know
        header["tables"] = {name: table.to_json() for name, table in result.tables.items()}
    arrays = {f"table{index}": table.values for index, table in enumerate(tables)}
    arrays |= {f"state{index}": array for index, array in enumerate(result.state.values())}
    arrays |= {"theta": support.theta, "weights": support.weights, "node_means": support.means}
    arrays |= {"used": used.astype(float), "curvature": support.curvature[:, used], "densities": result.hyper_densities}
    arrays |= {"means": marginals.means, "variances": marginals.variances, "skews": marginals.skews}
    if result.plan.format > 1:
        arrays["centred"] = np.array([result.centred.means, result.centred.variances, result.centred.skews])
    if support.covariance is not None:
        arrays["covariance"] = support.covariance
    if support.complete is not None and support.complete.any():
        arrays["complete"] = support.complete.astype(float)
    _pack(header, arrays, file)


def unpack_result(file: IO[bytes], source: str) -> Result:
    with _unpacked(file, source) as (header, arrays):
        fixed, hyper, *effects = _tables(header, arrays)
        curvature = np.zeros((len(arrays["weights"]), header["entries"]))
        curvature[:, arrays["used"].astype(int)] = arrays["curvature"]
        centred = arrays["centred"] if header["format"] > 1 else np.zeros((3, len(curvature), 0))
        complete = arrays["complete"] > 0 if "complete" in arrays else None
        return Result(
            study=Study.from_json(header["study"]),
            plan=Plan.from_json(header["plan"]),
            fixed=fixed,
            hyper=hyper,
            effects=dict(zip(header["effects"], effects, strict=True)),
            support=Support(
                arrays["theta"], arrays["weights"], arrays["node_means"], curvature, arrays.get("covariance"), complete
            ),
            marginals=Mixture(arrays["weights"], arrays["means"], arrays["variances"], arrays["skews"]),
            centred=Mixture(arrays["weights"], *centred),
            hyper_densities=arrays["densities"],
            summary=header["summary"],
            state={name: arrays[f"state{index}"] for index, name in enumerate(header["state"])},
            tables=_further_tables(header),
        )


def pack_private(private: PrivateResult, file: IO[bytes]) -> None:
    header = {
        "format": _PRIVATE_FORMAT,
        "site": private.site,
        "effects": list(private.effects),
        "names": [table.names for table in private.effects.values()],
        "columns": list(private.rows),
        "tables": {name: table.to_json() for name, table in private.tables.items()},
        "expansion": list(private.expansion),
    }
    arrays = {f"table{index}": table.values for index, table in enumerate(private.effects.values())}
    arrays |= {f"expansion{index}": array for index, array in enumerate(private.expansion.values())}
    _pack(header, arrays | {f"column{index}": values for index, values in enumerate(private.rows.values())}, file)


def unpack_private(file: IO[bytes], source: str) -> PrivateResult:
    with _unpacked(file, source) as (header, arrays):
        effects = dict(zip(header["effects"], _tables(header, arrays), strict=True))
        rows = {name: arrays[f"column{index}"] for index, name in enumerate(header["columns"])}
        expansion = {name: arrays[f"expansion{index}"] for index, name in enumerate(header.get("expansion", ()))}
        return PrivateResult(header["site"], effects, rows, _further_tables(header), expansion)


def _further_tables(header: Mapping[str, Any]) -> dict[str, Table]:
    return {name: Table.from_json(table) for name, table in dict(header.get("tables", {})).items()}


def _tables(header: Mapping[str, Any], arrays: Mapping[str, Floats]) -> list[Estimates]:
    return [Estimates(tuple(names), arrays[f"table{index}"]) for index, names in enumerate(header["names"])]


def _pack(header: Mapping[str, Any], arrays: Mapping[str, Floats], file: IO[bytes]) -> None:
    # ZipInfo's own date is fixed, so the same result gives the same bytes.
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr(zipfile.ZipInfo(_HEADER), json.dumps(header))
        for name, array in arrays.items():
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.ascontiguousarray(array, dtype="<f8"), version=(1, 0))


@contextmanager
def _unpacked(file: IO[bytes], source: str) -> Iterator[tuple[dict[str, Any], dict[str, Floats]]]:
    try:
        with zipfile.ZipFile(file) as archive:
            # Members are stored plainly, so none can be larger than the file that came.
            if any(member.compress_type != zipfile.ZIP_STORED for member in archive.infolist()):
                raise ValueError
            header = json.loads(archive.read(_HEADER))
            if header["format"] > FORMAT:
                raise InputError(f"{source} has format {header['format']}, from a later release. Upgrade fedinla.")
            names = [name for name in archive.namelist() if name != _HEADER]
            yield header, {name.removesuffix(".npy"): _array(archive.read(name)) for name in names}
    except (zipfile.BadZipFile, EOFError, LookupError, TypeError, ValueError, MemoryError, RecursionError):
        raise InputError(f"{source} is damaged. Restore it from a copy, or fit the study again.") from None


def _array(content: bytes) -> Floats:
    stream = io.BytesIO(content)
    np.lib.format.read_magic(stream)
    shape, _, _ = np.lib.format.read_array_header_1_0(stream)
    return np.frombuffer(content, "<f8", math.prod(shape), stream.tell()).reshape(shape)
