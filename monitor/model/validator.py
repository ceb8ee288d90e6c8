"""One compiled validator for many schemas, over jsonschema-rs."""

from collections.abc import Iterator, Mapping
from typing import Any

from monitor.language.values import Value

GAP = "x-not-checked"
"""A keyword that stands where the reader could not use one. Its value says where that is in the file."""


class Validator:
    """Each schema is known by a key. It is not for several threads at once."""

    def __init__(self, schemas: Mapping[str, Any], definitions: Mapping[str, Any]) -> None:
        """Raises ValueError."""
        import jsonschema_rs  # on first use: it is large, and many contracts have no schema

        self.gaps_met: list[str] = []
        """By the last value that was validated."""
        whole = {"$defs": definitions, "properties": schemas, "additionalProperties": False}
        keywords = {GAP: _noting_in(self.gaps_met)}
        try:
            self._compiled = jsonschema_rs.Draft202012Validator(
                whole, validate_formats=True, keywords=keywords, offline=True
            )
        except jsonschema_rs.ReferencingError as error:
            raise ValueError(str(error)) from None

    def is_valid(self, key: str, value: Value) -> bool:
        """Raises ValueError for text with half a surrogate pair."""
        self.gaps_met.clear()
        return self._compiled.is_valid({key: value})

    def errors(self, key: str, value: Value) -> Iterator[Any]:
        """Those of jsonschema-rs. The path of each begins with the key."""
        return self._compiled.iter_errors({key: value})


def _noting_in(gaps_met: list[str]) -> Any:
    class Gap:
        """Any value passes."""

        def __init__(self, schema: object, where: str, path: object) -> None:
            self._where = where

        def validate(self, value: object) -> None:
            gaps_met[:] = [self._where]

    return Gap
