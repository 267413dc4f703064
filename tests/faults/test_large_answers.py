"""A fault in the middle of an answer of many chunks, part of which the coordinator has already taken in."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest

from fedinla.sites import Request, Summary
from tests.federation.consortium import FILES, Consortium, answer_with
from tests.federation.proxy import Proxy

pytestmark = pytest.mark.faults
VALUES = np.arange(600_000.0)


@pytest.mark.parametrize("unmasked", [False, True])
@pytest.mark.parametrize("fault", ["cut", "restart"])
def test_the_sum_is_exact_and_only_a_restarted_site_computes_again(tmp_path, monkeypatch, fault, unmasked):
    computed = []
    answer_with(monkeypatch, lambda site, request: (computed.append(site), Summary({"y": VALUES * len(site)}))[1])
    with Consortium(tmp_path) as consortium, closing(Proxy(consortium.coordinator.port)) as proxy:
        uk = consortium.join("UK")
        consortium.members["UK"] = replace(uk, address=replace(uk.address, port=proxy.port))
        with ThreadPoolExecutor() as pool, consortium.serve().borrowed_sites(unmasked=unmasked) as sites:
            proxy.hold_after(3_500_000)
            total = pool.submit(sites.ask, Request("large", expects={"y": VALUES.shape}))
            assert proxy.sprung.wait(60)
            if fault == "restart":
                consortium.stop_site("UK")
            proxy.cut()
            if fault == "restart":
                consortium.serve({"UK": FILES["UK"]})
            np.testing.assert_array_equal(total.result(60)["y"], VALUES * len("FranceItalyUK"))
    assert sorted(computed) == ["France", "Italy", "UK", *(["UK"] if fault == "restart" else [])]
