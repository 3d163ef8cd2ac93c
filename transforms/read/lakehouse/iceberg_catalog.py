"""A table in one of the catalogs of pyiceberg's configuration, and how its files are reached.

Each process reads that configuration for itself, so no secret of it travels with a job.
"""

import io
import re
from collections.abc import Callable, Iterator, Mapping
from typing import Any, BinaryIO, NamedTuple, NoReturn, cast

from cachetools.func import ttl_cache
from pyiceberg.catalog import load_catalog
from pyiceberg.io import PY_IO_IMPL, FileIO, InputFile, load_file_io
from pyiceberg.table import Table
from pyiceberg.utils.config import Config

from ampfill.transforms.core.errors import UsageError
from ampfill.transforms.core.names import listed
from ampfill.transforms.read.lakehouse.snapshot import as_path, gist_of
from ampfill.transforms.runtime import storage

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
    """Opens a table's files.

    pyiceberg makes it of a catalog's settings, and of those that the catalog gives a table.
    """

    def __init__(self, properties: dict[str, Any]) -> None:
        super().__init__(self._open)
        self._settings = {key: value for key, value in properties.items() if key != PY_IO_IMPL}
        if "s3.endpoint" in properties and "client.region" not in properties:
            self._settings.setdefault("s3.region", _ANY_REGION)  # Or it would ask AWS for one.
        self._theirs: FileIO | None = None

    def is_plain(self, path: str) -> bool:
        """Whether ampfill's own storage reaches a file as the catalog would."""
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


_ADDRESS = re.compile(r"([\w.-]+)/([^/]+\.[^/]+?)/?")
_SECRET = re.compile("secret|token|credential|password|key|auth|connection-string")
_PASSWORD_IN_URL = re.compile(r"(?<=://)([^/:@\s]*):\S*@|(?<=password=)[^&\s]*")
_CREDENTIALS_SECONDS = 600
"""How long credentials are used, as a catalog may lend ones that last only an hour."""
_USUAL_SETTINGS = {
    PY_IO_IMPL: f"{CatalogIO.__module__}.{CatalogIO.__name__}",
    "init_catalog_tables": "false",
}


class CatalogTable(NamedTuple):
    catalog: str
    name: str

    @classmethod
    def at(cls, address: str) -> "CatalogTable":
        if not (parts := _ADDRESS.fullmatch(address)):
            raise UsageError("Name a catalog's table as iceberg://CATALOG/NAMESPACE.TABLE.")
        return cls(*parts.groups())

    def load(self) -> Table:
        """Load the table from its catalog. Raises UsageError."""
        settings = self._settings()
        try:
            catalog = load_catalog(self.catalog, **_USUAL_SETTINGS | settings)
            return catalog.load_table(self.name)
        except Exception as error:  # Each kind of catalog has errors of its own.
            said = _without_secrets(f"{type(error).__name__}: {error}", settings)
            raise UsageError(
                f"The catalog {self.catalog} did not give the table {self.name} ({said}). Check "
                "that name, and the catalog's settings."
            ) from None

    def open_file(self, path: str) -> BinaryIO:
        try:
            return cast(BinaryIO, _loaded_lately(self).io.new_input(path).open())
        except UsageError as error:
            raise OSError(str(error)) from None

    def _settings(self) -> dict[str, Any]:
        try:
            config = Config()
        except Exception:  # The parser's message would quote the file, with its secrets.
            raise UsageError(".pyiceberg.yaml is not valid. Check its YAML.") from None
        if settings := config.get_catalog_config(self.catalog):
            return dict(settings)
        known = config.get_known_catalogs()
        raise UsageError(
            f"pyiceberg knows no catalog called {self.catalog}"
            + f", only {listed(known)}" * bool(known)
            + ". Describe it in ~/.pyiceberg.yaml, or in variables such as "
            f"PYICEBERG_CATALOG__{self.catalog.upper().replace('-', '_')}__URI."
        )


_loaded_lately = ttl_cache(ttl=_CREDENTIALS_SECONDS)(CatalogTable.load)


def _without_secrets(text: str, settings: Mapping[str, Any]) -> str:
    for secret in sorted(_secrets_in(settings), key=len, reverse=True):
        text = text.replace(secret, "<secret>")
    return gist_of(_PASSWORD_IN_URL.sub("<secret>", text))


def _secrets_in(settings: Mapping[str, Any]) -> Iterator[str]:
    for key, value in settings.items():
        if isinstance(value, Mapping):
            yield from _secrets_in(value)
        elif value and _SECRET.search(key):
            yield from filter(None, [value, value.rpartition(":")[2]])
