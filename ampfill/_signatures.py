"""Signatures that list each keyword, for `help` and for a notebook's completion."""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import Field
from typing import Any, TypeVar

_F = TypeVar("_F", bound=Callable[..., Any])


def with_keywords(options: Sequence[Field[Any]]) -> Callable[[_F], _F]:
    def decorate(function: _F) -> _F:
        signature, kind = inspect.signature(function), inspect.Parameter.KEYWORD_ONLY
        *own, _ = signature.parameters.values()
        listed = [inspect.Parameter(one.name, kind, default=one.default) for one in options]
        function.__dict__["__signature__"] = signature.replace(parameters=[*own, *listed])
        return function

    return decorate
