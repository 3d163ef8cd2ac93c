"""Loading a snapshot in a helper process.

The libraries take 30 to 40 MB, and keep the statistics of every file. Both then end with it.
"""

import logging
from contextlib import closing
from typing import Any, cast

from transforms.core.errors import RunStopped, UsageError
from transforms.read.lakehouse.snapshot import Loader, Snapshot
from transforms.runtime.helper import WorkerPool, spare_cores

_IF_IT_DIES = (
    "The process that read the table's metadata ended unexpectedly. It may have run out of memory."
)


def load_apart(loader: Loader, beam_options: Any) -> Snapshot:
    """Raises UsageError."""
    if not spare_cores():
        return loader()
    # They may say how to reach a bucket. Without any, the helper need not import Beam.
    options = beam_options if beam_options.get_all_options(drop_default=True) else None
    with closing(WorkerPool(_new_worker, 1, _IF_IT_DIES)) as pool:
        try:
            found = pool.ask((loader, options)).result()
        except RunStopped as error:
            raise UsageError(str(error)) from None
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
