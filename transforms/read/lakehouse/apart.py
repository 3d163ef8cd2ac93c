"""Loading a snapshot in a helper process.

The libraries take 30 to 40 MB, and keep the statistics of every file. Both then end with it.
"""

import logging
from contextlib import closing
from typing import Any, cast

from transforms.core.errors import UsageError
from transforms.read.lakehouse.snapshot import Loader, Snapshot
from transforms.runtime.helper import Helper, spare_cores


def load_apart(loader: Loader, beam_options: Any) -> Snapshot:
    """Raises UsageError."""
    if not spare_cores():
        return loader()
    # They may say how to reach a bucket. Without any, the helper need not import Beam.
    options = beam_options if beam_options.get_all_options(drop_default=True) else None
    with closing(Helper(_new_worker)) as helper:
        try:
            found = helper((loader, options))
        except (EOFError, OSError):
            raise UsageError(
                "The process that read the table's metadata ended unexpectedly. It may have run "
                "out of memory."
            ) from None
    if isinstance(found, UsageError):
        raise found
    return cast(Snapshot, found)


def _new_worker() -> Any:
    logging.disable()  # A library's warning may quote a catalog's settings.
    return _load


def _load(message: tuple[Loader, Any]) -> Snapshot | UsageError:
    loader, options = message
    if options is not None:
        from apache_beam.io.filesystems import FileSystems

        FileSystems.set_options(options)
    try:
        return loader()
    except UsageError as error:
        return error
