import pytest

from benchmarks.postgres import PASSWORD, postgres_server
from tests.emulators.mysql import mysql_server
from tests.transforms.read.sql.support import Table


@pytest.fixture(scope="package")
def postgres_port():
    with postgres_server() as port:
        yield port


@pytest.fixture(scope="package")
def mysql_port():
    with mysql_server() as port:
        yield port


@pytest.fixture
def postgres(postgres_port, monkeypatch):
    monkeypatch.setenv("AMPFILL_DATABASE_PASSWORD", PASSWORD)
    return Table(f"postgresql://sync@127.0.0.1:{postgres_port}/postgres", PASSWORD)


@pytest.fixture
def mysql(mysql_port):
    return Table(f"mysql://root@127.0.0.1:{mysql_port}/shop")


@pytest.fixture
def sqlite():
    return Table("sqlite:///db")


@pytest.fixture
def duckdb():
    return Table("duckdb:///db.duckdb")


@pytest.fixture
def table(request):
    return request.getfixturevalue(request.param)
