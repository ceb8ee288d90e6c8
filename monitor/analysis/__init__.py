"""Prove things about a model: find the errors of design that would make a contract blame the wrong party."""

from collections.abc import Callable
from dataclasses import replace

from monitor.analysis.graph import Graph, check_reach
from monitor.analysis.properties import PropertyCheck
from monitor.analysis.prover import Prover
from monitor.analysis.states import check_states
from monitor.analysis.transitions import TransitionCheck, check_operation
from monitor.analysis.usage import check_usage
from monitor.model.contract import Contract
from monitor.model.diagnostics import Diagnostic, Diagnostics, Severity

# `run` can live with these, so loading only warns of them.
_ERRORS_OF_DESIGN = ("deadline-before-after", "scenario-mismatch")


def check_contract(contract: Contract, depth: int, seconds_left: Callable[[], float]) -> list[Diagnostic]:
    diagnostics = Diagnostics(
        [replace(w, severity=Severity.ERROR) if w.code in _ERRORS_OF_DESIGN else w for w in contract.warnings]
    )
    prover = Prover(diagnostics, seconds_left)
    if not prover.has_solver:
        message = "the solver is not installed, so the logic of conditions and properties is not proved"
        diagnostics.warn("no-solver", message, contract.place, "pip install 'contract-monitor[check]'")
    check_usage(contract, diagnostics)
    for operation in contract.operations:
        check_operation(operation, prover)
    for machine in contract.machines:
        dead = check_states(machine, prover)
        graph = Graph(machine, TransitionCheck(machine, dead, prover).run(), dead, prover)
        if machine.transitions and not dead:  # a dead state takes its transitions along, which would strand others
            check_reach(graph, prover)
        for stated in machine.properties:
            PropertyCheck(stated, graph, prover, depth).run()
        if machine.memory and machine.properties:
            message = f"`{machine.name}` has memory, so its properties are checked to a depth of {depth} calls"
            diagnostics.found.append(Diagnostic(Severity.NOTE, "bounded", message, machine.place))
    return diagnostics.in_order()
