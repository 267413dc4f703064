"""The example that `fedinla demo` runs. README.md in this folder credits the data."""

from pathlib import Path

FOLDER = Path(__file__).parent
STUDY = FOLDER / "study.toml"


def site_files() -> list[Path]:
    return sorted((FOLDER / "sites").glob("*.csv"))
