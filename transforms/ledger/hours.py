"""The hours in which runs made requests, for `verify` to know where to look."""

from transforms.runtime import storage

HOUR_SECONDS = 3_600


def note_hour(ledger: str, hour: int) -> None:
    """Hours count from 1970."""
    storage.write(storage.join(ledger, "hours", str(hour)), b"")


def noted_hours(ledger: str) -> set[int]:
    names = (storage.name_of(one.path) for one in storage.files_in(storage.join(ledger, "hours")))
    return {int(name) for name in names if name.isdecimal()}
