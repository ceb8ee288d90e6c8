"""Files to model and back. A file's format is recognised by its content."""

import re
from collections.abc import Sequence
from enum import Enum, auto
from pathlib import Path
from urllib.parse import quote

from monitor.formats.documents import Document, to_tree, todos
from monitor.formats.native.reader import read_native
from monitor.formats.openapi.nodes import read_top
from monitor.formats.source import MAX_BYTES, Source
from monitor.model.contract import Contract
from monitor.model.diagnostics import ContractError, Diagnostic, Diagnostics
from monitor.model.validation import validate


class Format(Enum):
    """The kinds of file that can be read."""

    YAML = auto()
    """A contract, or OpenAPI."""
    WADL = auto()
    XMI = auto()
    SSL = auto()
    TEXT_DRAWING = auto()


_PROLOG = (
    r"""(?:\s++|<!--.*?-->|<\?.*?\?>|<!DOCTYPE[^\[>]*+(?:\[(?:<!--.*?-->|"[^"]*+"|'[^']*+'|[^\]"'])*+\])?\s*>)*+"""
)
_XML_ROOT = re.compile(rf"{_PROLOG}<(?:[\w.-]+:)?([\w.-]+)([^<>]*)", re.DOTALL)
_DRAWING = re.compile(r"^[ \t>]*(@startuml\b|stateDiagram(-v2)?[ \t]*(%%.*)?$)", re.MULTILINE)
_YAML_KEY = re.compile(r"""^["']?(openapi|swagger|format|machines|operations)["']?:""", re.MULTILINE)


def recognise(source: Source) -> Format:
    if re.match(r'\s*\{\s*"', source.text):  # JSON, which may be too large to search
        return Format.YAML
    if (
        _DRAWING.search(source.text)
        and not _YAML_KEY.search(source.text)
        and not source.text.lstrip().startswith("<?xml")
    ):
        return Format.TEXT_DRAWING
    if not source.text.lstrip().startswith("<"):
        return Format.YAML
    root = _XML_ROOT.match(source.text)
    if root and root[1] == "Service":
        return Format.SSL
    return Format.XMI if root and (root[1] == "XMI" or "xmlns:xmi" in root[2]) else Format.WADL


def translate(source: Source, diagnostics: Diagnostics) -> Document | None:
    """For the formats that may be skeletons. Their readers load on first use: lxml alone takes several megabytes."""
    kind = recognise(source)
    if kind is Format.SSL:
        from monitor.formats.ssl.reader import Specification

        specification = Specification(source, diagnostics)
        machine = specification.machine({name: specification.unmapped(name) for name in specification.operations})
        return {"format": 1, "name": specification.name, "machines": {specification.name: machine}}
    if kind not in (Format.XMI, Format.TEXT_DRAWING):
        return None
    from monitor.formats.drawings import text, translation, xmi

    drawings, top = (xmi.read_xmi if kind is Format.XMI else text.read_text_drawings)(source, diagnostics)
    document = translation.translate(drawings, top, source.path.stem, diagnostics)
    if not document["machines"] and "operations" not in document:
        raise diagnostics.fatal("empty", "the file has no state machine", source.place(0), "draw one, with its states")
    return document


def read_contract(source: Source, diagnostics: Diagnostics) -> Contract:
    """Raises ContractError with every fault in the file."""
    if (document := translate(source, diagnostics)) is not None:
        if gaps := list(todos(document)):
            message = f"this is a skeleton, not yet a contract: {len(gaps)} things are missing, such as {gaps[0].what}"
            hint = f"`contract-monitor convert {source.path} --to yaml` writes it out for you to fill in"
            raise Diagnostics().fatal("skeleton", message, gaps[0].place, hint)
        contract = read_native(to_tree(document, source), diagnostics)
    elif recognise(source) is Format.WADL:
        from monitor.formats.wadl.reader import read_wadl

        contract = read_wadl(source, diagnostics)
    else:
        contract = read_native(read_top(source, diagnostics), diagnostics)
    return _validated(contract, diagnostics)


def _validated(contract: Contract, diagnostics: Diagnostics) -> Contract:
    validate(contract, diagnostics)
    diagnostics.raise_errors()
    contract.warnings = diagnostics.in_order()
    return contract


def load_contract(path: str | Path, max_bytes: int = MAX_BYTES) -> Contract:
    """Raises ContractError."""
    diagnostics = Diagnostics()
    return read_contract(Source.read(Path(path), diagnostics, max_bytes), diagnostics)


def load_design(path: Path, max_bytes: int = MAX_BYTES) -> Contract:
    """As `load_contract`, but a bare SSL file will do: its logic does not depend on how it is mapped to HTTP."""
    diagnostics = Diagnostics()
    source = Source.read(path, diagnostics, max_bytes)
    if recognise(source) is not Format.SSL:
        return read_contract(source, diagnostics)
    from monitor.formats.ssl.reader import Specification

    specification = Specification(source, diagnostics)
    operations = {name: f"POST /{quote(name, safe='')}" for name in specification.operations}
    document: Document = {"machines": {specification.name: {"ssl": {"file": path.name, "operations": operations}}}}
    return _validated(read_native(to_tree(document, source), diagnostics), diagnostics)


def load_contracts(paths: Sequence[str | Path], max_bytes: int = MAX_BYTES) -> list[Contract]:
    """Raises ContractError with every fault in all the files."""
    contracts: dict[str, Contract] = {}
    faults: list[Diagnostic] = []
    clashes = Diagnostics()
    for path in paths:
        try:
            contract = load_contract(path, max_bytes)
        except ContractError as error:
            faults += error.diagnostics
            continue
        if (first := contracts.setdefault(contract.name, contract)) is not contract:
            message = f"{first.place.file} is also named `{contract.name}`"
            clashes.error("duplicate-name", message, contract.place, "metrics tell contracts apart by name: rename one")
    if faults or clashes.found:
        raise ContractError(faults + clashes.found)
    return list(contracts.values())
