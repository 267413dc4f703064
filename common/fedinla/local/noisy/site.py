"""A site in a study with [privacy]. It answers only the releases of the schedule, each once, and each with noise."""

from collections.abc import Callable, Sequence
from functools import lru_cache
from importlib.util import find_spec

import numpy as np

from fedinla.arrays import Ints
from fedinla.errors import InputError, RefusalError
from fedinla.findings import Finding
from fedinla.local.noisy.contributions import ANSWERS, Asked
from fedinla.local.noisy.rows import BoundedRows, bounded_rows
from fedinla.local.noisy.sums import BLOCK, bounded_sums
from fedinla.plan import Plan
from fedinla.questions import question_named
from fedinla.questions.accounting import cost_of, noise_scale, sharing_sites
from fedinla.questions.noisy import ROW_BOUND, Release, release_of
from fedinla.questions.question import SetUp
from fedinla.results.result import PrivateResult
from fedinla.sites import ANSWER_BOUND, Request, Summary
from fedinla.study import Study
from fedinla.tables.by_row import RowTable
from fedinla.wire.masking import request_digest
from fedinla.wording import counted

_LINES_SHOWN = 5


class NoisySite:
    """`sites` are all that take part, as the site has approved them. Unless `masked`, it adds the whole noise.

    It remembers its answers only while it lives. A daemon stores them, with the rows as they were bounded.
    """

    def __init__(self, study: Study, table: RowTable | BoundedRows, sites: Sequence[str], masked: bool) -> None:
        assert study.privacy
        check_installed()
        self.study = study
        self._known = SetUp(study, Plan(sites=tuple(sorted(sites))))
        self._sharing = sharing_sites(len(set(sites)), study.privacy.colluding, masked)
        self.sensitivity = ROW_BOUND * study.privacy.most_rows
        with np.errstate(all="ignore"):
            self.rows = table if isinstance(table, BoundedRows) else bounded_rows(study, table, sites)
        self.private_by_site: dict[str, PrivateResult] = {}
        notes = [Finding("bounded", "", note) for note in self.notes]
        self.findings = {table.name: notes} if isinstance(table, RowTable) else {}
        self._answered: dict[int, tuple[bytes, Summary]] = {}

    @property
    def notes(self) -> list[str]:
        """What became of rows that do not fit the study. They quote the file, so they stay at the site."""
        return [
            f"{counted(len(lines), 'row')} {cause}: line {', '.join(map(str, lines[:_LINES_SHOWN]))}"
            + (" and others." if len(lines) > _LINES_SHOWN else ".")
            for cause, lines in self.rows.notes.items()
        ]

    def release(self, request: Request) -> Release:
        """The one that is asked for. Raises RefusalError if there is none, for reasons that depend on no row."""
        release = release_of(self.study, request)
        expected = question_named(release.kind).request(self._known, request.arrays)
        request.check_against(expected)
        if request.plan != expected.plan:
            raise RefusalError("The request names other sites than those that this site has approved.")
        return release

    def answer(self, request: Request) -> Summary:
        """The same request gets the same answer. Another request for a release that has been made is refused."""
        release, digest = self.release(request), request_digest(request)
        if release.index not in self._answered:
            self._answered[release.index] = digest, self._with_noise(self.sums_without_noise(request), release)
        if self._answered[release.index][0] != digest:
            raise RefusalError(f"Release {release.index} of this study has been made, for another request.")
        return self._answered[release.index][1]

    def sums_without_noise(self, request: Request) -> dict[str, Ints]:
        """These never leave. One unit of privacy moves them by at most `sensitivity`."""
        asked = Asked(self.study, self._known.plan.sites, self.rows, request.arrays)
        blocks = (ANSWERS[request.kind](asked, slice(at, at + BLOCK)) for at in range(0, len(self.rows.y), BLOCK))
        with np.errstate(all="ignore"):
            return bounded_sums(blocks, request.expects["sums"], request.expects.get("products", (0,))[0])

    def _with_noise(self, sums: dict[str, Ints], release: Release) -> Summary:
        scale = noise_scale(release.rho, self.sensitivity, self._sharing)
        if cost_of(scale, self.sensitivity, self._sharing, sum(each.size for each in sums.values())) > release.rho:
            raise RefusalError("So many sites cannot share so little noise. Lower epsilon, or raise colluding.")
        add_noise, most = _discrete_gaussian(scale), ANSWER_BOUND / 2
        # The limit of a masked number is kept by clamping the noisy one, since an error would depend on the rows.
        noisy = {name: np.clip(add_noise(each.ravel().tolist()), -most, most) for name, each in sums.items()}
        arrays = {name: values.reshape(sums[name].shape) for name, values in noisy.items()}
        return Summary(arrays | {"variance": np.array([1 / self._sharing])})


def check_installed() -> None:
    if find_spec("opendp") is None:
        raise InputError("[privacy] needs OpenDP. Install it with: pip install 'fedinla[privacy]'")


@lru_cache(maxsize=64)
def _discrete_gaussian(scale: float) -> Callable[[list[int]], list[int]]:
    """OpenDP's exact sampler, on the operating system's randomness. It cannot be seeded."""
    from opendp import prelude as dp

    dp.enable_features("contrib")
    return dp.m.make_gaussian(dp.vector_domain(dp.atom_domain(T="i64")), dp.l2_distance(T="i64"), scale)
