"""The likelihoods. A new one is a new file here that defines a `Family` with a `name`."""

from collections.abc import Mapping

from fedinla.families.base import Family
from fedinla.plugins import discover

FAMILIES: Mapping[str, Family] = {
    name: family() for name, family in discover(__name__, lambda found: issubclass(found, Family)).items()
}
