import pytest

from ampfill.transforms.read.lakehouse import loading


@pytest.fixture(autouse=True)
def loaded_here(request, monkeypatch):
    """A helper process takes a second to start, so only long tests load their tables in one."""
    if not request.node.get_closest_marker("long"):
        monkeypatch.setattr(loading, "spare_cores", lambda: 0)
