"""XML to an element tree with positions. Nothing is fetched, and entities cannot blow up."""

import os
import posixpath
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from lxml import etree

from monitor.formats.source import MAX_DEPTH, Snippet, Source
from monitor.model.diagnostics import ContractError, Diagnostics, Place

Element = etree._Element

# The parser is told that the file lies here, so that whatever it asks for outside _TOP was not a relative path.
_TOP = "/relative-to-the-contract/"
_BASE = _TOP + "_/" * 20 + "file"
_OPAQUE = r"<!--.*?(?:-->|\Z)|<!\[CDATA\[.*?(?:\]\]>|\Z)|<\?.*?(?:\?>|\Z)"
_ATTRIBUTES = r"""(?:[^<>"']|"[^"<]*+"|'[^'<]*+')*+"""
_DOCTYPE = r"""<!DOCTYPE[^\[>]*+(?:\[(?:<!--.*?-->|"[^"]*+"|'[^']*+'|[^\]"'])*+\])?"""
_START_TAGS = re.compile(rf"{_OPAQUE}|{_DOCTYPE}|<([^\s<>/!?]++){_ATTRIBUTES}>", re.DOTALL)
_RAW_IN_TEXT = re.compile(r"<!--.*?(?:-->|\Z)|<!\[CDATA\[.*?(?:\]\]>|\Z)|&(?!#?[\w.-]{1,40};)|<", re.DOTALL)


def name_of(element: Element) -> str:
    return str(element.tag).rpartition("}")[2].rpartition(":")[2]


def children(element: Element, name: str = "") -> Iterator[Element]:
    return (child for child in element if isinstance(child.tag, str) and name in ("", name_of(child)))


def all_elements(root: Element) -> list[Element]:
    """In document order, starting with the root."""
    return [element for element in root.iter() if isinstance(element.tag, str)]


@dataclass
class Document:
    """A parsed XML file, which can say where an element, an attribute or a text stands."""

    source: Source
    root: Element
    spans: dict[Element, tuple[int, int]]
    """Where each start tag begins and ends."""

    def span(self, element: Element) -> tuple[int, int]:
        line = self.source.offset(element.sourceline or 1)
        return self.spans.get(element, (line, line))

    def place(self, element: Element) -> Place:
        return self.source.place(self.span(element)[0])

    def text(self, element: Element) -> Snippet:
        start = self.span(element)[1]
        if opening := re.compile(r"\s*<!\[CDATA\[").match(self.source.text, start):
            start = opening.end()
        text = "".join(element.itertext())
        return Snippet(text, self.source, start, start + 8 * len(text) + 1000)

    def attribute(self, element: Element, name: str) -> Snippet | None:
        value = element.get(name)
        if value is None:
            return None
        start, end = self.span(element)
        found = re.compile(rf"\s{re.escape(name.rpartition('}')[2])}\s*=\s*.").search(self.source.text, start, end)
        return Snippet(value, self.source, found.end() if found else start, end)


class _LocalEntities(etree.Resolver):
    """Every external entity is read here or not at all: only `.ent` and `.dtd` files, by a relative path."""

    def __init__(self, source: Source, diagnostics: Diagnostics) -> None:
        self.refused = False
        self._source = source
        self._diagnostics = diagnostics

    def resolve(self, system_url: str | None, public_id: str | None, context: object) -> Any:
        system_url = system_url or ""
        relative = posixpath.relpath(unquote(system_url), posixpath.dirname(_BASE))
        path = Path(os.path.normpath(self._source.path.parent / relative))
        if system_url.startswith(_TOP) and path.suffix in (".ent", ".dtd") and path.is_file():
            text = re.sub(r"<\?xml\s[^<>]*\?>", "", self._source.read_linked(path, self._diagnostics).text, count=1)
            return self.resolve_string(text, context, base_url=system_url)
        self.refused = True
        name = posixpath.basename(system_url)
        place = self._source.place(max(self._source.text.find(name), 0))
        hint = "an entity must be a .ent or .dtd file, named by a relative path; nothing is fetched"
        self._diagnostics.error("entity", f"cannot read the entity file `{name}`", place, hint)
        return self.resolve_string(" ", context)


def parse_xml(source: Source, diagnostics: Diagnostics, raw_text_in: tuple[str, ...] = ()) -> Document:
    """In the elements named by `raw_text_in`, a bare `&` or `<` is taken as text."""
    # The text is decoded already, so its declaration no longer describes it.
    text = re.sub(r"<\?xml\s[^<>]*\?>", lambda match: re.sub(r"\S", " ", match[0]), source.text, count=1)
    if raw_text_in:
        text = _escape_raw(text, raw_text_in)
    entities = _LocalEntities(source, diagnostics)
    try:
        root = _parse(text.encode(), entities)
    except etree.XMLSyntaxError as error:
        if entities.refused:
            raise ContractError(diagnostics.in_order()) from None
        raise _syntax_error(error, source, diagnostics) from None
    document = Document(source, root, _spans(source.text, root, raw_text_in))
    level = [root]
    for _ in range(MAX_DEPTH):
        level = [child for element in level for child in children(element)]
    if level:
        raise diagnostics.fatal(
            "too-deep", f"nested more than {MAX_DEPTH} deep", document.place(level[0]), "flatten it"
        )
    return document


def _syntax_error(error: etree.XMLSyntaxError, source: Source, diagnostics: Diagnostics) -> ContractError:
    """Only libxml2's message says which of its limits was hit."""
    line, column = error.position
    place = source.place(source.offset(line, max(column, 1)))
    problem = re.sub(r", line \d+, column \d+$", "", error.msg)
    if re.search("amplification|entity reference loop|entity nesting", problem):
        return diagnostics.fatal("entity-bomb", "entities expand too far", place, "write the text out")
    if "depth" in problem:
        return diagnostics.fatal("too-deep", f"nested more than {MAX_DEPTH} deep", place, "flatten it")
    hint = "define the entity, here or in a local .ent file" if "ntity '" in problem else "check the tags around here"
    return diagnostics.fatal("xml", f"not well-formed XML: {problem}", place, hint)


def _parse(text: bytes, entities: _LocalEntities) -> Element:
    """An undeclared prefix is forgiven: tools write them, and libxml2 reads an entity without the declarations."""
    parser = etree.XMLParser(
        resolve_entities=True, no_network=True, remove_comments=True, remove_pis=True, collect_ids=False, recover=True
    )
    parser.resolvers.add(entities)
    root = etree.fromstring(text, parser, base_url=_BASE)
    for fault in parser.error_log.filter_from_errors():
        if fault.type_name != "NS_ERR_UNDEFINED_NAMESPACE":
            raise etree.XMLSyntaxError(fault.message, fault.type, fault.line, fault.column)
    return root


def _raw_stretches(text: str, names: tuple[str, ...]) -> Iterator[tuple[int, int]]:
    at = 0
    while match := _START_TAGS.search(text, at):
        at = match.end()
        if match[1] and match[1].rpartition(":")[2] in names and not match[0].endswith("/>"):
            end = text.find(f"</{match[1]}", at)
            if end < 0:
                return
            yield at, end
            at = end


def _escape_raw(text: str, names: tuple[str, ...]) -> str:
    pieces, at = [], 0
    for start, end in _raw_stretches(text, names):
        escaped = _RAW_IN_TEXT.sub(lambda match: {"&": "&amp;", "<": "&lt;"}.get(match[0], match[0]), text[start:end])
        pieces += [text[at:start], escaped]
        at = end
    return "".join([*pieces, text[at:]])


def _start_tags(text: str, raw_text_in: tuple[str, ...]) -> list[tuple[int, int]]:
    pieces, at = [], 0
    for start, end in _raw_stretches(text, raw_text_in):  # blanked, since a `<` in them opens no tag
        pieces += [text[at:start], " " * (end - start)]
        at = end
    blanked = "".join([*pieces, text[at:]])
    return [match.span() for match in _START_TAGS.finditer(blanked) if match[1]]


def _spans(original: str, root: Element, raw_text_in: tuple[str, ...]) -> dict[Element, tuple[int, int]]:
    """lxml knows lines but not columns, so pair its elements with the start tags in the text."""
    tags = _start_tags(original, raw_text_in)
    elements = all_elements(root)
    if len(elements) == len(tags):
        return dict(zip(elements, tags, strict=True))
    # Entities have brought in elements that the text does not show. Take those whose line and name fit.
    spans: dict[Element, tuple[int, int]] = {}
    line, counted_to = 1, 0
    for element in elements:
        if len(spans) == len(tags):
            break
        start, end = tags[len(spans)]
        line += original.count("\n", counted_to, end)
        counted_to = end
        if element.sourceline == line and name_of(element) in original[start:end]:
            spans[element] = start, end
    return spans
