import doctest

import pytest

from ampfill.transforms.core import events, receipts
from ampfill.transforms.core.columns import column


@pytest.mark.parametrize("module", [column, events, receipts])
def test_the_examples_give_what_they_show(module):
    failed, attempted = doctest.testmod(module, report=False)
    assert (failed, attempted > 0) == (0, True), f"see `python -m doctest {module.__file__}`"
