"""The example that `fedinla demo` runs. README.md in this folder credits the data."""

from pathlib import Path

FOLDER = Path(__file__).parent
STUDY = FOLDER / "study.toml"
# For `--console`: the site whose steward the user plays, and what an analyst would tell that steward.
STEWARDED = "Italy"
ABOUT = {
    "title": "Melanoma deaths and ultraviolet light in nine countries",
    "purpose": "To estimate how the rate of death from melanoma in a county relates to its dose of UVB, allowing for "
    "differences between countries and between their regions.",
    "reference": "None is needed, as the demo uses published counts",
}


def site_files() -> list[Path]:
    return sorted((FOLDER / "sites").glob("*.csv"))
