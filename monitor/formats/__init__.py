"""Files to model and back. A file's format is recognised by its content."""

from collections.abc import Sequence
from pathlib import Path

from monitor.formats.native.reader import read_native
from monitor.formats.source import Source
from monitor.model.contract import Contract
from monitor.model.diagnostics import ContractError, Diagnostic, Diagnostics
from monitor.model.validation import validate


def load_contract(path: str | Path) -> Contract:
    """Raises ContractError with every fault in the file."""
    diagnostics = Diagnostics()
    source = Source.read(Path(path), diagnostics)
    if source.text.lstrip().startswith("<"):
        from monitor.formats.wadl.reader import (
            read_wadl,
        )  # lxml costs memory that most sidecars need not spend

        contract = read_wadl(source, diagnostics)
    else:
        contract = read_native(source, diagnostics)
    validate(contract, diagnostics)
    diagnostics.raise_errors()
    contract.warnings = diagnostics.in_order()
    return contract


def load_contracts(paths: Sequence[str | Path]) -> list[Contract]:
    """Raises ContractError with every fault in all the files."""
    contracts: dict[str, Contract] = {}
    faults: list[Diagnostic] = []
    clashes = Diagnostics()
    for path in paths:
        try:
            contract = load_contract(path)
        except ContractError as error:
            faults += error.diagnostics
            continue
        if (first := contracts.setdefault(contract.name, contract)) is not contract:
            message = f"{first.place.file} is also named `{contract.name}`"
            clashes.error("duplicate-name", message, contract.place, "metrics tell contracts apart by name: rename one")
    if faults or clashes.found:
        raise ContractError(faults + clashes.found)
    return list(contracts.values())
