"""Keeps a process on loopback and on the test's clock. Every process of the tests loads it."""

import importlib.abc
import importlib.util
import ipaddress
import os
import sys
import time

LOG_VARIABLE = "AMPFILL_TEST_ESCAPES"


def is_loopback(host):
    host = host.decode() if isinstance(host, bytes) else host
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host in (None, "localhost")


def _audit(event, arguments):
    if event in ("socket.connect", "socket.sendto") and isinstance(arguments[1], tuple):
        host = arguments[1][0]
    elif event in ("socket.getaddrinfo", "socket.gethostbyname"):
        host = arguments[0]
    else:
        return
    if not is_loopback(host):
        # Logged as well as raised, because a client library may swallow the error.
        with open(os.environ[LOG_VARIABLE], "a") as log:
            print(host, file=log)
        raise PermissionError(f"Tests may only connect to loopback, not to {host}")


def _anonymous(module):
    def default(*args, **kwargs):
        from google.auth.credentials import AnonymousCredentials
        from google.auth.exceptions import DefaultCredentialsError

        if "AMPFILL_TEST_NO_CREDENTIALS" in os.environ:
            raise DefaultCredentialsError
        return AnonymousCredentials(), "test-project"

    module.default = default


def _no_metadata(module):
    module._fetch_metadata = lambda key: ""


class _PatchOnImport(importlib.abc.MetaPathFinder):
    """Google's clients would ask the metadata host for credentials and a job id."""

    def __init__(self):
        self.patches = {
            "google.auth": _anonymous,
            "apache_beam.io.gcp.gce_metadata_util": _no_metadata,
        }

    def find_spec(self, name, path, target=None):
        patch = self.patches.pop(name, None)
        spec = patch and importlib.util.find_spec(name)
        if spec:
            execute = spec.loader.exec_module

            def execute_and_patch(module):
                execute(module)
                patch(module)

            spec.loader.exec_module = execute_and_patch
        return spec


def _shifted(real):
    def now():
        return real() + float(os.environ.get("AMPFILL_TEST_CLOCK_SHIFT", 0))

    # Beam pickles a reference to it.
    now.__module__, now.__qualname__, now.__name__, now.is_shifted = "time", "time", "time", True
    return real if hasattr(real, "is_shifted") else now


if LOG_VARIABLE in os.environ:
    time.time = _shifted(time.time)
    sys.addaudithook(_audit)
    sys.meta_path.insert(0, _PatchOnImport())
