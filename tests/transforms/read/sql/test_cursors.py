from decimal import Decimal

import pytest

from ampfill.transforms.read.sql.database import highest_position


@pytest.mark.parametrize("kind", [float, Decimal])
@pytest.mark.parametrize("odd", ["NaN", "Infinity", "1e305", "1e900"])
def test_a_number_that_is_no_position_does_not_move_the_cursor(kind, odd):
    assert highest_position([kind(odd), kind("7.5"), None], None, "INTEGER", now=0) == 7
