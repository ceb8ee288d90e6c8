"""What a WADL method declares of its messages: parameters and statuses."""

import re
from collections.abc import Iterator
from functools import partial
from typing import Any

from monitor.formats.schemas import SchemaSet
from monitor.formats.wadl.references import Library
from monitor.formats.xml_tree import Element, children
from monitor.language.values import parse_number
from monitor.model.interface import Interface, Parameter, ReplyShape

_LOCATIONS = {"template": "path", "query": "query", "header": "header", "matrix": "matrix"}
_WHOLE = {"int": 31, "long": 63, "short": 15, "byte": 7}
_TYPES: dict[str, dict[str, Any]] = {
    **{name: {"type": "integer", "minimum": -(2**bits), "maximum": 2**bits - 1} for name, bits in _WHOLE.items()},
    **{f"unsigned{name.title()}": {"type": "integer", "minimum": 0} for name in _WHOLE},
    **{name: {"type": "number"} for name in ("decimal", "double", "float")},
    "integer": {"type": "integer"},
    "nonNegativeInteger": {"type": "integer", "minimum": 0},
    "positiveInteger": {"type": "integer", "minimum": 1},
    "nonPositiveInteger": {"type": "integer", "maximum": 0},
    "negativeInteger": {"type": "integer", "maximum": -1},
    "boolean": {"type": "string", "pattern": "^(?i:true|false|1|0)$"},
    "date": {"type": "string", "pattern": r"^-?\d{4,}-\d\d-\d\d"},
    # Services that declare this commonly take a date alone too.
    "dateTime": {"type": "string", "pattern": r"^-?\d{4,}-\d\d-\d\d"},
}


class InterfaceReader:
    """Reads the parameters and replies of methods, and collects their schemas."""

    def __init__(self, library: Library) -> None:
        self.library = library
        self.schemas = SchemaSet(library.diagnostics)

    def _within(self, holder: Element, tag: str) -> Iterator[Element]:
        return (found for child in children(holder, tag) if (found := self.library.follow(child)) is not None)

    def parameters(self, holder: Element, in_form: bool = False) -> list[Parameter]:
        found = []
        for element in self._within(holder, "param"):
            location, name = _LOCATIONS.get(element.get("style", "query")), element.get("name")
            says_nothing = location == "path" and _schema(element) == {"type": "string"}
            if location and name and not says_nothing:
                location = "form" if in_form and location == "query" else location
                schema = self.schemas.add(_schema(element), partial(self.library.document(element).place, element))
                found.append(Parameter(name, location, element.get("required") in ("true", "1"), schema))
        return found

    def interface(self, method: Element, inherited: list[Parameter]) -> Interface:
        parameters = list(inherited)
        for request in children(method, "request"):
            parameters += self.parameters(request)
            for form in self._within(request, "representation"):
                if form.get("mediaType") == "application/x-www-form-urlencoded":
                    parameters += self.parameters(form, in_form=True)
        nearest = {(parameter.location, parameter.name): parameter for parameter in parameters}
        return Interface(tuple(nearest.values()), replies=self._replies(method))

    def _replies(self, method: Element) -> dict[str, ReplyShape]:
        """A file that names no status, or only those of errors, says nothing against the others."""
        replies: dict[str, ReplyShape] = {}
        for response in children(method, "response"):
            statuses = self._statuses(response) or ["default"]
            replies |= dict.fromkeys(statuses, self._reply_shape(response))
        if "default" in replies and replies["default"].headers:  # those headers belong to the success
            return replies | {"2XX": replies["default"], "default": ReplyShape()}
        if replies.keys() <= {"default"}:
            return {}
        if any(status.startswith("2") for status in replies):
            return replies
        return {"2XX": ReplyShape(), **replies}

    def _statuses(self, response: Element) -> list[str]:
        # Before 2009, statuses stood on the representations and faults.
        holders = [response, *self._within(response, "representation"), *self._within(response, "fault")]
        return re.findall(r"\d{3}", " ".join(holder.get("status", "") for holder in holders))

    def _reply_shape(self, response: Element) -> ReplyShape:
        return ReplyShape(tuple(parameter for parameter in self.parameters(response) if parameter.location == "header"))


def _schema(element: Element) -> dict[str, Any]:
    schema = dict(_TYPES.get(element.get("type", "").rpartition(":")[2], {"type": "string"}))
    fixed = element.get("fixed")
    choices = [fixed] if fixed is not None else [option.get("value", "") for option in children(element, "option")]
    if choices:
        schema["enum"] = choices if schema["type"] == "string" else [parse_number(choice) for choice in choices]
    return {"type": "array", "items": schema} if element.get("repeating") in ("true", "1") else schema
