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


@dataclass
class Document:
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
            text = re.sub(r"<\?xml\s[^<>]*\?>", "", Source.read(path, self._diagnostics).text, count=1)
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
        line, column = error.position
        problem = re.sub(r", line \d+, column \d+$", "", error.msg)
        place = source.place(source.offset(line, max(column, 1)))
        if entities.refused:
            raise ContractError(diagnostics.in_order()) from None
        if "amplification" in problem or "entity reference loop" in problem or "entity nesting" in problem:
            raise diagnostics.fatal("entity-bomb", "entities expand too far", place, "write the text out") from None
        if "depth" in problem:
            raise diagnostics.fatal("too-deep", f"nested more than {MAX_DEPTH} deep", place, "flatten it") from None
        hint = (
            "define the entity, here or in a local .ent file" if "ntity '" in problem else "check the tags around here"
        )
        raise diagnostics.fatal("xml", f"not well-formed XML: {problem}", place, hint) from None
    document = Document(source, root, _spans(source.text, root, raw_text_in))
    level = [root]
    for _ in range(MAX_DEPTH):
        level = [child for element in level for child in children(element)]
    if level:
        raise diagnostics.fatal(
            "too-deep", f"nested more than {MAX_DEPTH} deep", document.place(level[0]), "flatten it"
        )
    return document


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


def _spans(original: str, root: Element, raw_text_in: tuple[str, ...]) -> dict[Element, tuple[int, int]]:
    """lxml knows lines but not columns, so pair its elements with the start tags in the text."""
    pieces, at = [], 0
    for start, end in _raw_stretches(original, raw_text_in):
        pieces += [original[at:start], " " * (end - start)]
        at = end
    tags = [match.span() for match in _START_TAGS.finditer("".join([*pieces, original[at:]])) if match[1]]
    elements = [element for element in root.iter() if isinstance(element.tag, str)]
    if len(elements) == len(tags):
        return dict(zip(elements, tags, strict=True))
    # Entities have brought in elements that the text does not show. Take those whose line and name fit.
    spans, at, line, offset = {}, 0, 1, 0
    for element in elements:
        if at < len(tags):
            line, offset = line + original.count("\n", offset, tags[at][1]), tags[at][1]
            if element.sourceline == line and name_of(element) in original[tags[at][0] : tags[at][1]]:
                spans[element], at = tags[at], at + 1
    return spans
