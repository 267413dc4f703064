"""Finds the families and effects of a package, so that a new one needs no entry in a registry."""

import pkgutil
from collections.abc import Callable
from importlib import import_module
from typing import Any


def discover(package: str, wanted: Callable[[type], bool]) -> dict[str, Any]:
    """The wanted classes of the package's modules that give themselves a `name`, sorted by it."""
    found = {}
    for module in pkgutil.iter_modules(import_module(package).__path__):
        for member in vars(import_module(f"{package}.{module.name}")).values():
            if isinstance(member, type) and wanted(member) and "name" in vars(member):
                found[vars(member)["name"]] = member
    return dict(sorted(found.items()))
