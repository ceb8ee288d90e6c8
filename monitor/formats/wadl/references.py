"""Follow `href` and `type` within a WADL file and into local ones."""

import re
from pathlib import Path
from urllib.parse import unquote

from monitor.formats.source import Source
from monitor.formats.xml_tree import Document, Element, name_of, parse_xml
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
        named = [e for e in document.root.iter() if isinstance(e.tag, str) and e.get("id")]
        named.sort(key=lambda element: element.get("href") is not None)
        self._ids[document.root] = {(name_of(e), e.get("id", "")): e for e in reversed(named)}
        return document

    def document(self, element: Element) -> Document:
        return self._by_root[element.getroottree().getroot()]

    def target(self, element: Element, reference: str, tag: str) -> Element | None:
        """None, with a warning, for a reference that leads nowhere."""
        document = self.document(element)
        file, _, name = reference.rpartition("#")
        path = document.source.path.parent / unquote(file)
        is_local = bool(file) and not re.match(r"\w+:|//", file) and path.is_file()
        other = (
            (self.documents.get(path.resolve()) or self.open(Source.read(path, self.diagnostics))) if is_local else None
        )
        # A file may refer to itself by the address that it is published at.
        found = self._ids[(other or document).root].get((tag, name)) if other or not file or "://" in file else None
        if found is None:
            where = "; nothing is fetched" if "://" in file else ""
            message = f"`{reference}` names no <{tag}>{where}, so it is left out"
            self.diagnostics.warn(
                "dangling", message, document.place(element), "mend the reference, or add what it names"
            )
        return found

    def follow(self, element: Element) -> Element | None:
        found: Element | None = element
        for _ in range(20):
            if found is None or (href := found.get("href")) is None:
                return found
            found = self.target(found, href, name_of(found))
        place = self.document(element).place(element)
        self.diagnostics.warn("dangling", "this `href` leads back to itself", place, "break the circle")
        return None
