"""Any file to any format that can be written."""

from dataclasses import replace
from pathlib import Path

from monitor.formats import read_contract, translate
from monitor.formats.conversion import Conversion
from monitor.formats.documents import todos
from monitor.formats.drawings.writer import write_mermaid, write_plantuml
from monitor.formats.native.writer import document_of, losses_of, write_document
from monitor.formats.source import MAX_BYTES, Source
from monitor.formats.wadl.writer import write_wadl
from monitor.model.diagnostics import Diagnostics

_WRITERS = {"yaml": write_document, "mermaid": write_mermaid, "plantuml": write_plantuml}


def convert_file(path: Path, target: str, max_bytes: int = MAX_BYTES) -> Conversion:
    """Raises ContractError."""
    diagnostics = Diagnostics()
    source = Source.read(path, diagnostics, max_bytes)
    document = translate(source, diagnostics) if target in _WRITERS else None
    if document is not None and (gaps := list(dict.fromkeys(todos(document)))):
        diagnostics.raise_errors()
        return replace(_WRITERS[target](document), gaps=gaps, warnings=diagnostics.in_order())
    contract = read_contract(source, Diagnostics())
    if target == "wadl":
        return replace(write_wadl(contract), warnings=contract.warnings)
    return replace(_WRITERS[target](document_of(contract)), losses=losses_of(contract), warnings=contract.warnings)
