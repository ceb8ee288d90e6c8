"""Prove things about a model: find the errors of design that would make a contract blame the wrong party."""

from collections.abc import Callable
from dataclasses import replace

from monitor.analysis.endpoints import check_location_variables, check_rules_agree
from monitor.analysis.graph import Graph, check_reach
from monitor.analysis.missing_values import check_missing_values
from monitor.analysis.partners import check_calls
from monitor.analysis.properties import PropertyCheck
from monitor.analysis.prover import NoWorld, Prover
from monitor.analysis.runs import holding
from monitor.analysis.states import check_states
from monitor.analysis.transitions import TransitionCheck, check_operation
from monitor.analysis.usage import check_usage
from monitor.language.nodes import all_of
from monitor.model.checks import Mode, Policy
from monitor.model.conditions import enabled
from monitor.model.contract import Contract
from monitor.model.derivation import Derived, derive
from monitor.model.diagnostics import Diagnostic, Diagnostics, Severity
from monitor.model.machine import Machine, Property, PropertyKind
from monitor.model.states import Configuration, with_parents
from monitor.model.steps import Arc
from monitor.model.waiting import DEFAULT_QUEUE_TIMEOUT, long_holds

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
    check_missing_values(contract, diagnostics)
    for rule in contract.rules():
        check_calls(rule, prover)
    for operation in contract.operations:
        check_operation(operation, prover)
    derived = derive(contract, Policy(Mode.FLAG))
    _check_holds(derived, diagnostics)
    for endpoint in derived.endpoints:
        check_rules_agree(endpoint, prover)
        check_location_variables(endpoint, diagnostics)
    for machine in contract.machines:
        _check_machine(machine, prover, depth)
    return diagnostics.in_order()


def _check_holds(derived: Derived, diagnostics: Diagnostics) -> None:
    """A warning where the contract itself blocks, and a note where it would only under `--mode block`."""
    if not any(endpoint.within > DEFAULT_QUEUE_TIMEOUT for endpoint in derived.endpoints):
        return
    certain = {finding.place: finding for finding in long_holds(derived, DEFAULT_QUEUE_TIMEOUT)}
    for finding in long_holds(derive(derived.contract, Policy(Mode.BLOCK)), DEFAULT_QUEUE_TIMEOUT):
        diagnostics.found.append(certain.get(finding.place) or replace(finding, severity=Severity.NOTE))


def _check_machine(machine: Machine, prover: Prover, depth: int) -> None:
    def may_fire(arc: Arc, configuration: Configuration) -> bool:
        """A guard may depend on another region, or on a substate of its source."""
        if not arc.guards or len(configuration) == len(with_parents(arc.sources)):
            return True
        return prover.find(all_of([holding(machine, configuration), enabled(arc)])) is not NoWorld.IMPOSSIBLE

    dead = check_states(machine, prover)
    live_arcs = TransitionCheck(machine, dead, prover).run()
    graph = Graph(machine, live_arcs, dead, prover.seconds_left, may_fire)
    properties = list(machine.properties)
    # The transitions of a dead state are left out, which would make other states seem unreachable.
    if machine.transitions and not dead:
        check_reach(graph, prover)
        if machine.memory:
            properties += _reachability_properties(graph)
    for stated in properties:
        PropertyCheck(stated, graph, prover, depth).run()
    if machine.memory and machine.properties:
        message = f"`{machine.name}` has memory, so its properties are checked to a depth of {depth} calls"
        prover.diagnostics.found.append(Diagnostic(Severity.NOTE, "bounded", message, machine.place))


def _reachability_properties(graph: Graph) -> list[Property]:
    """The graph ignores the values in memory, so each state that it reaches has yet to be reached with them."""
    reached = graph.reached_states()
    return [
        Property(state.name, state.place, PropertyKind.REACHABLE, state.node)
        for state in graph.machine.states
        if state in reached and not state.regions
    ]
