"""What kind of JSON value each one is, as bits, so that one test can ask for several."""

from itertools import compress
from math import isnan
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ampfill.transforms.core.scalars import Millis

Kinds = NDArray[np.uint16]

NULL, NO_TEXT, SPACES, WORDS, NAN, FLOAT, INT, MILLIS, BOOL, LIST, OBJECT = (
    1 << bit for bit in range(11)
)
TEXT = NO_TEXT | SPACES | WORDS
NESTED = LIST | OBJECT
EMPTY = NULL | NO_TEXT | SPACES | NAN
"""The kinds that a rule passes over, to its next column or its default."""
UNFILLED = NULL | NO_TEXT
"""Values of these kinds give no property, as CSV cannot tell empty text from null."""


_OF_TYPE = {type(None): NULL, str: WORDS, float: FLOAT, int: INT, Millis: MILLIS, bool: BOOL}
_OF_TYPE |= {list: LIST, dict: OBJECT}


def kinds_of(values: list[Any]) -> Kinds:
    kinds = np.fromiter(map(_OF_TYPE.__getitem__, map(type, values)), np.uint16, len(values))
    is_text, is_float = kinds == WORDS, kinds == FLOAT
    if is_text.any():
        texts = values if is_text.all() else list(compress(values, is_text.tobytes()))
        if not all(map(str.strip, texts)):
            kinds[is_text] = [WORDS if t.strip() else SPACES if t else NO_TEXT for t in texts]
    if is_float.any():
        are_nan = np.fromiter(map(isnan, compress(values, is_float.tobytes())), bool)
        kinds[is_float] = np.where(are_nan, NAN, FLOAT)
    return kinds
