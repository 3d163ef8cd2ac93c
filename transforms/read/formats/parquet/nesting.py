"""Putting the values of a nested Arrow array's children back in their places."""

from itertools import pairwise
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute


def in_lists(items: list[Any], array: pa.Array) -> list[Any]:
    ends = np.cumsum(pa.compute.list_value_length(array).fill_null(0).to_numpy()).tolist()
    return with_nulls([items[start:end] for start, end in pairwise([0, *ends])], array)


def with_nulls(values: list[Any], array: pa.Array) -> list[Any]:
    if not array.null_count:
        return values
    valid = array.is_valid().to_numpy(zero_copy_only=False).tolist()
    return [value if is_valid else None for value, is_valid in zip(values, valid, strict=True)]
