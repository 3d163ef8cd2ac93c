"""A table in one of the catalogs of pyiceberg's configuration.

Each process reads that configuration for itself, so no secret of it travels with a job.
"""

import re
from collections.abc import Iterator, Mapping
from typing import Any, BinaryIO, NamedTuple, cast

from cachetools.func import ttl_cache
from pyiceberg.catalog import load_catalog
from pyiceberg.io import PY_IO_IMPL
from pyiceberg.table import Table
from pyiceberg.utils.config import Config

from transforms.core.errors import UsageError
from transforms.core.names import listed
from transforms.read.lakehouse.iceberg.file_io import CatalogIO
from transforms.read.lakehouse.snapshot import gist_of

_ADDRESS = re.compile(r"([\w.-]+)/([^/]+\.[^/]+?)/?")
_SECRET = re.compile("secret|token|credential|password|key|auth|connection-string")
_PASSWORD_IN_URL = re.compile(r"(?<=://)([^/:@\s]*):\S*@|(?<=password=)[^&\s]*")
_CREDENTIALS_SECONDS = 600
"""A catalog may lend credentials that last only an hour."""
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
        """Raises UsageError."""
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
