"""OpenAPI's paths and servers as templates. OpenAPI allows any name for a variable, and tools add syntax to that."""

import re
from collections.abc import Collection
from dataclasses import dataclass, field
from itertools import islice, product
from urllib.parse import quote

from monitor.formats.openapi.nodes import Node

MAX_BASES = 32
_VARIABLE = re.compile(r"\{((?:[^{}]|\{[^{}]*\})*)\}")
_IS_NAME = re.compile(r"[A-Za-z_][\w.-]*", re.ASCII).fullmatch
_SCHEME_AND_HOST = re.compile(
    r"^([^/]*//[^/]*|\{[^/]*|localhost\b[^/]*|[^/]*:\d+|[\w-]+(\.[\w-]+)*\.[a-z]{2,}(?=/|$)|\.)"
)


@dataclass
class DescribedPath:
    """A key of `paths`, in the syntax of our templates."""

    text: str
    variables: dict[str, str] = field(default_factory=dict)
    """By the name of a parameter, that of its variable."""

    def spanning(self, names: Collection[str]) -> str:
        """The same path, in which the variables of these parameters may hold slashes."""
        return self._replaced({name: f"{{{self.variables[name]}:.+}}" for name in names if name in self.variables})

    def without(self, names: Collection[str]) -> str:
        return self._replaced(dict.fromkeys(self.variables.keys() & names, ""))

    def _replaced(self, replacements: dict[str, str]) -> str:
        text = self.text
        for name, replacement in replacements.items():
            text = text.replace(f"{{{self.variables[name]}}}", replacement)
        return text


def read_path(key: str) -> DescribedPath:
    path = DescribedPath("")
    key = re.sub(r"\{[?&#][^{}]*\}", "", key)  # a URI template's query
    for index, piece in enumerate(_VARIABLE.split(key)):
        if index % 2:
            path.text += _variable(piece, path.variables)
            continue
        literal, *query = re.split(r"[?#]", piece, maxsplit=1)
        path.text += re.sub(r"[^!-~]", lambda match: quote(match[0], errors="replace"), literal)
        if query:
            break
    return path


def _variable(inside: str, variables: dict[str, str]) -> str:
    """`{proxy+}`, `{+name}` and `{*}` span segments. `{name=projects/*}` and `{id:\\d+}` say which."""
    name, separator, form = (*re.split(r"([=:])", inside, maxsplit=1), "", "")[:3]
    bare = name.strip().strip("+*")
    if separator == "=":
        pattern = "/".join({"*": "[^/]+", "**": ".+"}.get(each, re.escape(each)) for each in form.split("/"))
    else:
        pattern = form or (".+" if bare != name.strip() else "")
    variable = bare if _IS_NAME(bare) else "_" + re.sub(r"\W", "_", bare, flags=re.ASCII)
    while variable in variables.values():
        variable += "_"
    for spelling in inside, name, bare:
        variables.setdefault(spelling, variable)
    return f"{{{variable}:{pattern}}}" if pattern else f"{{{variable}}}"


def may_span_segments(parameter: Node) -> bool:
    """OpenAPI has no way to say that a variable holds slashes. These are the ways in which files hint at it."""
    is_flagged = any(map(parameter.is_set, ("x-multi-segment", "x-ms-skip-url-encoding", "allowReserved")))
    schema = parameter.get("schema") or parameter
    return is_flagged or schema.raw("format") == "path" or parameter.text("name").lower().endswith("path")


def server_paths(server: Node) -> list[str]:
    """One for each value of its variables, the defaults first."""
    url, declared = server.text("url"), server.get("variables")
    choices = {each.name: _values_of(each) for each in declared.children()} if declared else {}
    names = [name for name in dict.fromkeys(_VARIABLE.findall(url)) if choices.get(name)]
    paths = []
    # Variables in the host come first, and make no difference. So those in the path vary first.
    for values in islice(product(*map(choices.__getitem__, names)), MAX_BASES**2):
        filled = url
        for name, value in zip(names, values, strict=True):
            filled = filled.replace(f"{{{name}}}", value)
        paths.append(read_path(_SCHEME_AND_HOST.sub("", filled)).text.rstrip("/"))
    return list(dict.fromkeys(paths))[:MAX_BASES]


def _values_of(variable: Node) -> list[str]:
    listed = variable.get("enum")
    values = [variable.get("default"), *(listed.children() if listed else ())]
    return [each.as_written for each in values if each and not isinstance(each.value, dict | list)]
