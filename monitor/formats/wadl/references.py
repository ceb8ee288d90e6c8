"""Follow `href` and `type` within a WADL file and into local ones."""

import re
from pathlib import Path
from urllib.parse import unquote

from monitor.formats.source import Source
from monitor.formats.xml_tree import Document, Element, all_elements, name_of, parse_xml
from monitor.model.diagnostics import Diagnostics

CONDITIONS = ("precondition", "postcondition")


class Library:
    """The files that have been read. An element is known by the tree that it is in."""

    def __init__(self, diagnostics: Diagnostics) -> None:
        self.diagnostics = diagnostics
        self.documents: dict[Path, Document] = {}
        self._by_root: dict[Element, Document] = {}
        self._ids: dict[Element, dict[tuple[str, str], Element]] = {}

    def open(self, source: Source) -> Document:
        document = self.documents[source.path.resolve()] = parse_xml(source, self.diagnostics, raw_text_in=CONDITIONS)
        self._by_root[document.root] = document
        # Ids are often repeated; the first that is a definition, and not itself a reference, wins.
        named = [element for element in all_elements(document.root) if element.get("id")]
        named.sort(key=lambda element: element.get("href") is not None)
        self._ids[document.root] = {(name_of(e), e.get("id", "")): e for e in reversed(named)}
        return document

    def document(self, element: Element) -> Document:
        return self._by_root[element.getroottree().getroot()]

    def target(self, element: Element, reference: str, tag: str) -> Element | None:
        """None, with a warning, for a reference that leads nowhere."""
        document = self.document(element)
        file, _, name = reference.rpartition("#")
        linked = self._linked(document, file)
        found = self._ids[linked.root].get((tag, name)) if linked else None
        if found is None:
            where = "; nothing is fetched" if "://" in file else ""
            message = f"`{reference}` names no <{tag}>{where}, so it is left out"
            hint = "mend the reference, or add what it names"
            self.diagnostics.warn("dangling", message, document.place(element), hint)
        return found

    def _linked(self, document: Document, file: str) -> Document | None:
        if not file:
            return document
        path = document.source.path.parent / unquote(file)
        if not re.match(r"\w+:|//", file) and path.is_file():
            return self.documents.get(path.resolve()) or self.open(document.source.read_linked(path, self.diagnostics))
        # A file may refer to itself by the address that it is published at.
        return document if "://" in file else None

    def follow(self, element: Element) -> Element | None:
        found: Element | None = element
        for _ in range(20):
            if found is None or (href := found.get("href")) is None:
                return found
            found = self.target(found, href, name_of(found))
        place = self.document(element).place(element)
        self.diagnostics.warn("dangling", "this `href` leads back to itself", place, "break the circle")
        return None
