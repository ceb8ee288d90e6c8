"""Follow `$ref`, within an OpenAPI file and into local files."""

import os
import re
from contextlib import suppress
from pathlib import Path
from urllib.parse import unquote

from monitor.formats.json_text import Repeating
from monitor.formats.openapi.nodes import Node, read_part
from monitor.model.diagnostics import ContractError, Diagnostics


class References:
    """Resolves `$ref`, reading each local file once."""

    def __init__(self, root: Node, diagnostics: Diagnostics) -> None:
        self.diagnostics = diagnostics
        self.failures = 0
        """How often a reference has led nowhere."""
        self._documents: dict[Path, Node | None] = {root.file.source.path.resolve(): root}
        self._targets: dict[tuple[Path, str], Node | str] = {}
        """By file and reference: what it leads to, or why it leads nowhere."""

    @property
    def files(self) -> list[Path]:
        return list(self._documents)

    def target(self, holder: Node) -> Node | None:
        """Of the node's `$ref`. None, with a warning, if that leads nowhere."""
        reference = holder.text("$ref")
        key = holder.file.source.path, reference
        if key not in self._targets:
            self._targets[key] = self._resolve(holder, reference)
        found = self._targets[key]
        if isinstance(found, Node):
            return found
        self._fail(holder, f"`{reference}` {found}, so what it describes is not checked")
        return None

    def _fail(self, holder: Node, message: str) -> None:
        self.failures += 1
        hint = "a path is relative to this file, and nothing is fetched"
        self.diagnostics.warn("dangling", message, holder.child("$ref").place, hint)

    def _resolve(self, holder: Node, reference: str) -> Node | str:
        file, _, pointer = reference.partition("#")
        own = holder.file.source.path
        path = (own.parent / unquote(file)) if file else own
        if re.match(r"\w+:|//", file):
            return "is not a local file"
        if file and not os.path.isfile(path):  # noqa: PTH113 (it takes a name that is too long, or has a zero byte)
            return "names a file that is not there"
        document = self._document(path, holder)
        if document is None:
            return "names a file that cannot be read"
        return _descend(document, unquote(pointer)) or "leads nowhere"

    def _document(self, path: Path, holder: Node) -> Node | None:
        whole = path.resolve()
        if whole not in self._documents:
            found, self._documents[whole] = Diagnostics(), None
            with suppress(ContractError):  # its faults are in `found`
                self._documents[whole] = read_part(holder.file.source.read_linked(path, found), found)
            for fault in found.found:
                self.diagnostics.warn(fault.code, fault.message, fault.place, fault.hint)
        return self._documents[whole]

    def chain(self, node: Node | None) -> list[Node]:
        """The node, and each that its `$ref` leads on to."""
        chain = [node] if node else []
        while chain and has_reference(chain[-1]) and (target := self.target(chain[-1])):
            if any(target.value is each.value for each in chain):
                self._fail(chain[-1], "this `$ref` leads back to itself")
                break
            chain.append(target)
        return chain

    def follow(self, node: Node | None) -> Node | None:
        """The end of the chain. None if it is broken."""
        if node is None or not has_reference(node):
            return node
        last = self.chain(node)[-1]
        return None if has_reference(last) else last

    def members(self, node: Node | None) -> dict[str, Node]:
        """Of a map. Published files put `$ref` in any place, and other members beside it."""
        members: dict[str, Node] = {}
        for each in reversed(self.chain(node)):
            if isinstance(each.value, dict):
                self._warn_of_repeats(each)
                members |= {child.name: child for child in each.children() if not _is_reference(child)}
        return members

    def items(self, node: Node | None) -> list[Node]:
        target = self.follow(node)
        return list(target.children()) if target and isinstance(target.value, list) else []

    def _warn_of_repeats(self, node: Node) -> None:
        for name in node.value.repeated if isinstance(node.value, Repeating) else ():
            message = f"`{name}` is given twice, and only this one counts"
            self.diagnostics.warn("repeated-key", message, node.child(name).key_place, "keep one")


def has_reference(node: Node) -> bool:
    return isinstance(node.raw("$ref"), str)


def _is_reference(member: Node) -> bool:
    return member.key == "$ref" and isinstance(member.value, str)


def _descend(node: Node, pointer: str) -> Node | None:
    if pointer and not pointer.startswith("/"):
        return _anchored(node, pointer)
    for step in pointer.split("/")[1:]:
        step = step.replace("~1", "/").replace("~0", "~")
        if isinstance(node.value, list) and step.isdecimal() and int(step[:9]) < len(node.value):
            node = node.child(int(step[:9]))
        elif isinstance(node.value, dict) and step in node.value:
            node = node.child(step)
        else:
            return None
    return node


def _anchored(root: Node, anchor: str) -> Node | None:
    level = [root]
    for each in level:  # grows
        if each.raw("$anchor") == anchor:
            return each
        level += [child for child in each.children() if isinstance(child.value, dict | list)]
    return None
