"""A result for people: a table for the terminal, and self-contained pages. Nothing here sees a site's rows."""

from collections.abc import Mapping
from pathlib import Path

from fedinla.results import PrivateResult, Result, write_result


def write_with_report(result: Result, folder: Path, private: Mapping[str, PrivateResult]) -> list[str]:
    """Writes the result folder whatever becomes of the drawing, and returns what went wrong with that."""
    pages: dict[str, str] = {}
    try:
        from fedinla.report.pages import draw_pages

        pages = draw_pages(result, private)
    except Exception as error:
        return [f"The report could not be drawn ({type(error).__name__}: {error}). The result itself is complete."]
    finally:
        write_result(result, folder, private, pages)
    return []
