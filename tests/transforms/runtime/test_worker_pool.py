import os
from contextlib import closing
from functools import partial
from pkgutil import resolve_name

import pytest

from ampfill.transforms.core.errors import RunStopped
from ampfill.transforms.runtime.worker_pool import WorkerPool


def pool_of(function, size):
    return closing(WorkerPool(partial(resolve_name, function), size, "It died."))


def test_a_helper_process_is_kept_on_loopback_too():
    with pool_of("pkgutil:resolve_name", 1) as pool:
        assert pool.ask("sitecustomize:LOG_VARIABLE").result() == "AMPFILL_TEST_ESCAPES"


@pytest.mark.parametrize("size", [0, 1])
def test_only_a_pool_of_no_helpers_works_in_this_process(size):
    with pool_of("operator:call", size) as pool:
        assert (pool.ask(os.getpid).result() == os.getpid()) == (size == 0)


def test_a_helper_that_dies_raises_the_pools_message():
    with pool_of("os:_exit", 1) as pool, pytest.raises(RunStopped, match="It died"):
        pool.ask(9).result()
