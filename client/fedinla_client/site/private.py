"""Keeps a site's own effects between its last answer and the arrival of the shared result."""

import io

from fedinla.results import PrivateResult
from fedinla.results.archive import pack_private, unpack_private
from fedinla.wire.files import write_private_file
from fedinla_client.site.folder import StudyFolder


def keep(private: PrivateResult, folder: StudyFolder) -> None:
    archive = io.BytesIO()
    pack_private(private, archive)
    write_private_file(folder.private, archive.getvalue())


def kept(site: str, folder: StudyFolder) -> dict[str, PrivateResult]:
    """By site, as `write_result` takes them. Empty if the method left nothing here."""
    if not folder.private.exists():
        return {}
    with folder.private.open("rb") as file:
        return {site: unpack_private(file, f"'{folder.private}'")}
