from contextlib import closing
from functools import partial
from pkgutil import resolve_name


def test_a_helper_process_is_kept_on_loopback_too():
    with closing(Helper(partial(resolve_name, "pkgutil:resolve_name"))) as helper:
        assert helper("sitecustomize:LOG_VARIABLE") == "AMPFILL_TEST_ESCAPES"
