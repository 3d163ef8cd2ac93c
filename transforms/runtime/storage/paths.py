"""Paths that may be local or name an object in a bucket."""

import os


def is_remote(path: str) -> bool:
    return "://" in path


def absolute(path: str) -> str:
    return path if is_remote(path) else os.path.abspath(os.path.expanduser(path))


def join(folder: str, *names: str) -> str:
    return "/".join([folder.rstrip("/"), *names])


def name_of(path: str) -> str:
    return path.rpartition("/")[2]


def as_text(path: str) -> str:
    """A file's name need not be valid Unicode, but what is written about it must be."""
    return path.encode(errors="backslashreplace").decode()
