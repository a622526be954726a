import numpy as np
import pytest

import stpdask
from tests.pictures import photograph
from tests.store.test_places import Guarded, serving


@pytest.mark.slow
def test_a_region_over_http_fetches_a_small_part_of_the_store(tmp_path):
    whole, sent = stpdask.decompose(photograph(4000, 6000)[..., 1], tmp_path / "s", block=4, rank=70), []

    class Counting(Guarded):
        def send_body(self, data):
            sent.append(len(data) * (self.command == "GET"))
            super().send_body(data)

    region = np.s_[2000:2512, 3000:3512]
    with serving(tmp_path, Counting) as url:
        fetched = stpdask.open(f"{url}/s?token=hush").reconstruct()[region].compute()
    np.testing.assert_array_equal(fetched, whole.reconstruct()[region])
    assert sum(sent) < whole.stored_bytes / 5
    assert whole.stored_bytes < 1.02 * 4 * whole.storage
