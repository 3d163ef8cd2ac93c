"""How pyiceberg reaches a table's files: through ampfill's storage, unless a catalog says how."""

import io
from collections.abc import Callable
from typing import Any, BinaryIO, NoReturn, cast

from pyiceberg.io import PY_IO_IMPL, FileIO, InputFile, load_file_io

from transforms.read.lakehouse.snapshot import as_path
from transforms.runtime import storage

_OF_STORES = ("s3.", "gcs.", "adls.", "hdfs.", "oss.", "hf.", "client.")
_ANY_REGION = "us-east-1"


class ReadOnlyIO(FileIO):
    def __init__(self, open_file: Callable[[str], BinaryIO]) -> None:
        super().__init__()
        self.open_file = open_file

    def new_input(self, location: str) -> InputFile:
        return _Input(location, self.open_file)

    def new_output(self, location: str) -> NoReturn:
        raise io.UnsupportedOperation(f"ampfill never writes to {location}")

    def delete(self, location: Any) -> NoReturn:
        self.new_output(location)


class CatalogIO(ReadOnlyIO):
    """pyiceberg makes it of a catalog's settings, and of those that the catalog gives a table."""

    def __init__(self, properties: dict[str, Any]) -> None:
        super().__init__(self._open)
        self._settings = {key: value for key, value in properties.items() if key != PY_IO_IMPL}
        if "s3.endpoint" in properties and "client.region" not in properties:
            self._settings.setdefault("s3.region", _ANY_REGION)  # Or it would ask AWS for one.
        self._theirs: FileIO | None = None

    def is_plain(self, path: str) -> bool:
        """Whether ampfill's storage reaches it as the catalog would."""
        has_settings = any(key.startswith(_OF_STORES) for key in self._settings)
        is_ours = path.startswith(tuple(storage.SCHEMES)) and not has_settings
        return is_ours or not storage.is_remote(path)

    def _open(self, location: str) -> BinaryIO:
        if self.is_plain(path := as_path(location)):
            return storage.open_raw(path)
        self._theirs = self._theirs or load_file_io(self._settings, location)
        return cast(BinaryIO, self._theirs.new_input(location).open())


class _Input(InputFile):
    def __init__(self, location: str, open_file: Callable[[str], BinaryIO]) -> None:
        super().__init__(location)
        self._open_file = open_file

    def __len__(self) -> int:
        with self.open() as file:
            return int(file.seek(0, io.SEEK_END))

    def exists(self) -> bool:
        try:
            self.open().close()
        except FileNotFoundError:
            return False
        return True

    def open(self, seekable: bool = True) -> Any:
        return self._open_file(self.location)
