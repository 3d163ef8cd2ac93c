"""Keeping Beam from setting up the logging of a program that has not done so itself."""

import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager


class _StandIn(logging.Handler):
    """While the root logger has a handler, Beam's calls of `basicConfig` do nothing."""

    def __init__(self) -> None:
        super().__init__(logging.WARNING)

    def emit(self, record: logging.LogRecord) -> None:
        """The program's own warnings still go where they would have gone."""
        logger: logging.Logger | None = logging.getLogger(record.name)
        while logger and all(isinstance(one, _StandIn) for one in logger.handlers):
            logger = logger.parent
        if logger is None and logging.lastResort and "apache_beam" not in record.pathname:
            logging.lastResort.handle(record)


_stand_in, _lock, _calls = _StandIn(), threading.Lock(), set[object]()


@contextmanager
def logging_left_alone() -> Iterator[None]:
    root, call = logging.getLogger(), object()
    with _lock:
        _calls.add(call)
        if not root.handlers:
            root.addHandler(_stand_in)
    try:
        yield
    finally:
        with _lock:
            _calls.remove(call)
            if not _calls:
                root.removeHandler(_stand_in)
