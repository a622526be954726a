"""Values as people are shown them."""

import pytest

from stpdask.cli.printing import format_value


@pytest.mark.parametrize(("count", "ending"), [(16, ", 14, 15"), (17, ", 14, 15, ...")])
def test_a_list_that_is_cut_short_says_so(count, ending):
    assert format_value("block_rank", list(range(count))).endswith(ending)
