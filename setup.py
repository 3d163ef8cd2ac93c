"""Packaging. Beam's --setup_file needs a setup.py, so the metadata lives here."""

from setuptools import find_packages, setup

# They install inside `ampfill`, as a Beam project often has modules of these names itself. The
# links in ampfill/ give a checkout the same layout, for mypy and import-linter.
FOLDERS = ("pipeline", "transforms")

setup(
    name="ampfill",
    version="3.0.0",
    description="Backfill and sync warehouse exports into Amplitude with Apache Beam",
    python_requires=">=3.11",
    packages=[
        "ampfill",
        *(f"ampfill.{name}" for name in find_packages(include=[f"{one}*" for one in FOLDERS])),
    ],
    package_dir={"ampfill": "ampfill", **{f"ampfill.{name}": name for name in FOLDERS}},
    package_data={
        "ampfill": ["py.typed"],
        "ampfill.pipeline.display": ["*.html"],
        "ampfill.pipeline.commands": ["example/*"],
    },
    install_requires=[
        "apache-beam[gcp]~=2.78.0",
        "backports.zstd>=1.0; python_version < '3.14'",
        "cachetools>=5",
        "cloudpickle>=3",
        "cramjam>=2.9",
        "fastavro>=1.12,<2",
        "google-cloud-secret-manager>=2.20,<3",
        "google-cloud-storage>=3,<4",
        "isal>=1.7",
        "jinja2>=3.1",
        "msgspec~=0.23.0",  # Its JSON text is hashed into insert_ids.
        "numpy>=1.26",
        "pyarrow>=21",
        "python-calamine>=0.4",
        "pyyaml>=6",
        "requests>=2.32",
        "rich>=13",
        "tzdata",
        "xxhash>=3.4",
    ],
    extras_require={
        "delta": ["deltalake>=1.7,<2", "pyroaring>=1"],
        "duckdb": ["duckdb>=1.1", "duckdb-engine>=0.17", "sqlalchemy>=2,<3"],
        "iceberg": ["pyiceberg~=0.12.0"],
        "s3": ["boto3>=1.28"],
        "sql": ["sqlalchemy>=2,<3", "psycopg[binary]>=3.1"],
    },
    entry_points={"console_scripts": ["ampfill = ampfill.__main__:main"]},
)
