"""From the examples to a draft, one entity after another."""

from collections import Counter, defaultdict
from dataclasses import replace
from functools import cached_property

from monitor.learning.evidence.pool import Pool
from monitor.learning.evidence.steps import Move, Step
from monitor.learning.fields import EXISTS, Path
from monitor.learning.rules import machines
from monitor.learning.rules.calls import REFUSALS, Calls, actors_of, roles_in
from monitor.learning.rules.draft import Doubt, Draft, Machine, Rule
from monitor.learning.rules.features import features_of
from monitor.learning.rules.listings import operation_of_list
from monitor.learning.rules.memory import remembered_machine
from monitor.learning.rules.operations import operation_of
from monitor.learning.rules.promises import Setting, fields_set_by_clients, promises_of
from monitor.learning.rules.replies import allowing_for_lag, failure_sign, lag_of, outcomes_of
from monitor.learning.rules.states import Chart, Region, chart_of, chart_of_existence
from monitor.learning.rules.support import suggests
from monitor.learning.rules.transitions import need_for_deciding_field, transitions_of
from monitor.learning.survey.api import Api, Binding, Entity
from monitor.learning.survey.description import Description
from monitor.learning.words import counted, in_words

MIN_CASCADES = 2


def infer(api: Api, pool: Pool, description: Description) -> Draft:
    draft, steps, moves = Draft(api), pool.steps(), pool.moves()
    by_entity: dict[str, list[Step]] = defaultdict(list)
    for step in steps:
        if step.route in api.routes and step.binding in api.routes[step.route].bindings:
            by_entity[step.binding.entity].append(step)
    roles = roles_in(steps)
    for entity in api.entities.values():
        own_moves = [move for move in moves if move.entity == entity.name]
        try:
            _EntityLearner(draft, entity, by_entity[entity.name], own_moves, description).learn(roles)
        except Exception as error:  # days of traffic must not be lost to one odd entity
            draft.give_up_on(entity.name, error)
    _add_cascades(draft, moves)
    draft.operations += filter(None, (operation_of_list(each, pool.pages[each]) for each in api.listings))
    _note_unlearned_routes(draft, steps)
    return draft


class _EntityLearner:
    def __init__(
        self, draft: Draft, entity: Entity, steps: list[Step], moves: list[Move], description: Description
    ) -> None:
        self._draft, self._entity = draft, entity
        self._within = draft.lag_by_entity[entity.name] = lag_of(steps)
        self._steps = allowing_for_lag(steps, self._within) if self._within else steps
        self._moves = [each for each in moves if not (self._within and each.may_be_late_effect_of)]
        cascades = _cascades(self._moves)
        self._moves = [each for each in self._moves if (each.cascade_of, each.entity) not in cascades]
        self._enums = {path: values for read in entity.reads for path, values in description.enums_of(read).items()}
        groups: dict[tuple[str, Binding], list[Step]] = defaultdict(list)
        for step in self._steps:
            groups[step.route, step.binding].append(step)
        self._routes = [self._calls(name, binding, group) for (name, binding), group in groups.items()]

    def _calls(self, name: str, binding: Binding, steps: list[Step]) -> Calls:
        sign, route = failure_sign(steps), self._draft.api.routes[name]
        return Calls(
            route,
            binding,
            steps,
            outcomes_of(steps, sign),
            sign.succeeds if sign else None,
            self._within,
            self._draft.notes,
        )

    def learn(self, roles: set[str]) -> None:
        draft, earlier = self._draft, set(self._draft.rules)
        if self._entity.reads:
            self._learn_from_states()
        elif machine := remembered_machine(self._entity, self._routes, set(draft.api.entity_of)):
            draft.machines.append(machines.finished(machine))
        for calls in self._routes:
            rules = [
                each
                for each in draft.rules
                if each not in earlier and (each.route, each.binding) == (calls.route, calls.binding)
            ]
            actors = actors_of(calls, roles) if rules and calls.binding == calls.route.bindings[0] else []
            for rule in rules:
                rule.actors, rule.takes_key = actors, _takes_key(rule, calls)

    def _learn_from_states(self) -> None:
        chart = self._chart()
        transitions, plain = [], []
        for calls in self._routes:
            region = chart.top if calls.binding.creates else chart.region_changed_by(calls.outcomes.accepted)
            found = transitions_of(calls, chart, region) if region and chart.is_machine else []
            transitions += found
            if region and found and (need := need_for_deciding_field(calls, region)):
                self._draft.operations.append(need)
            if not (region and found) or self._has_edits(calls, found, region):
                plain.append((calls, region is not None and chart.is_machine))
        machine = machines.machine_of(
            self._entity, chart, transitions + machines.own_moves(self._moves, chart), self._draft.notes
        )
        if machine:
            self._add_machine(machine, chart)
        for calls, moves_state in plain:
            self._add_operation(calls, chart, machine, moves_state)

    def _has_edits(self, calls: Calls, transitions: list[Rule], region: Region) -> bool:
        """A PATCH that can set the status also edits other fields, in states that it does not leave."""
        described = {step for rule in transitions for step in rule.steps}
        others = [step for step in calls.outcomes.accepted if step.changed and step not in described]
        # The first calls were probed before every resource was known. They met no state, and are no sign of edits.
        return suggests([step for step in others if region.state_of(step.before) and region.state_of(step.after)])

    def _chart(self) -> Chart:
        root = self._entity.reads[0].name
        examples: list[Step | Move] = [*self._steps, *self._moves]
        states = ((each.instance, state) for each in examples for state in (each.before, each.after))
        sightings = [(instance, state) for instance, state in states if state.get((root, EXISTS))]
        routes = {f"{each.route.name} {each.binding.source}": each.outcomes for each in self._routes}
        features = features_of(sightings, examples, list(routes.values()), self._enums, root)
        for feature in features:
            seen = {feature.value_in(state) for _, state in sightings}
            if unseen := [value for value in self._enums.get(feature.path, ()) if value not in seen]:
                self._draft.notes.gaps.append(
                    f"The {feature.name} of the {self._entity.name} was never {in_words(unseen, 'or')}."
                )
        if features:
            return chart_of(features, root, sightings, routes, self._moves)
        # Under an idempotency key, only a machine can tell a lost creation from a replayed one.
        is_keyed = any(step.has_key and step.binding.creates for step in self._steps)
        return chart_of_existence(root, sightings, is_machine=is_keyed)

    def _setting(self, rule: Rule, chart: Chart) -> Setting:
        assert rule.route
        features = [feature for region in (chart.top, *chart.regions) for feature in (region.root, *region.features)]
        is_on_instance = rule.route.template.path == self._entity.reads[0].template.path
        return Setting(
            told_by_states={feature.path for feature in features} if rule.targets else (),
            moved_by_service={path for move in self._moves for path in move.changed},
            set_by_clients=self._set_by_clients,
            required=[each.example[0] for each in rule.guards if each.example and not each.text.startswith("not has")],
            is_partial_update=rule.route.method == "PATCH" or (rule.route.method == "POST" and is_on_instance),
            is_transition=bool(rule.targets),
        )

    @cached_property
    def _set_by_clients(self) -> list[Path]:
        return fields_set_by_clients([step for calls in self._routes for step in calls.outcomes.accepted])

    def _add_promises(self, rule: Rule, chart: Chart) -> None:
        doubts: list[Doubt] = []
        rule.ensures = promises_of(rule.steps, self._setting(rule, chart), doubts)
        self._draft.notes.doubts += [replace(doubt, claim=f"`{rule.name}` ensures {doubt.claim}") for doubt in doubts]

    def _add_machine(self, machine: Machine, chart: Chart) -> None:
        self._draft.machines.append(machine)
        for rule in machine.transitions:
            if rule.route and (rule.status or 200) < 300:
                self._add_promises(rule, chart)

    def _add_operation(self, calls: Calls, chart: Chart, machine: Machine | None, moves_state: bool) -> None:
        """A route that moves the state gets an operation only for its fields."""
        if not suggests(calls.outcomes.accepted):
            return
        rule = operation_of(calls, chart, machine.all_states if machine else [])
        self._add_promises(rule, chart)
        is_main = calls.binding == calls.route.bindings[0]
        if moves_state or any(step.changed for step in calls.outcomes.refused):
            rule.guards, rule.may_refuse = [], set(REFUSALS)
            if any(step.changed for step in calls.outcomes.refused):
                return
        if rule.ensures or (rule.guards and (is_main or rule.guards[0].text != chart.top.root.condition(True))):
            self._draft.operations.append(rule)


def _takes_key(rule: Rule, calls: Calls) -> bool:
    """Under a key, a lost write looks like a repeat unless a machine exposes it. So it is named only where needed."""
    if not any(step.has_key for step in calls.steps):
        return False
    is_cumulative = any("old(" in clause.text for clause in rule.ensures)
    return bool(rule.targets or rule.guards) or is_cumulative or any(step.repeats_key for step in calls.steps)


def _cascades(moves: list[Move]) -> set[tuple[str, str]]:
    """Routes, each with an entity whose instances it changes without naming them."""
    counts = Counter((move.cascade_of, move.entity) for move in moves if move.cascade_of)
    return {pair for pair, count in counts.items() if count >= MIN_CASCADES}


def _add_cascades(draft: Draft, moves: list[Move]) -> None:
    for name, entity in sorted(_cascades(moves), key=str):
        has_rules = any(rule.binding and rule.binding.entity == entity for rule in draft.rules)
        if name not in draft.api.routes or not has_rules:
            continue
        rules = [rule for rule in draft.rules if rule.name == name]
        if not rules:
            rules = [Rule(name, draft.api.routes[name], None, sum(move.cascade_of == name for move in moves))]
            draft.operations += rules
        for rule in rules:
            rule.touches.append(draft.api.entities[entity].reads[0].name)


def _note_unlearned_routes(draft: Draft, steps: list[Step]) -> None:
    learned = {rule.name for rule in draft.rules}
    calls = {(step.route, step.time): step for step in steps}.values()
    counts, failures = (
        Counter(step.route for step in calls),
        Counter(step.route for step in calls if step.status >= 500),
    )
    for name, route in draft.api.routes.items():
        if failures[name]:
            draft.notes.gaps.append(f"Why `{name}` got a 5xx in {failures[name]} of {counted(counts[name], 'call')}.")
        if name in learned or any(gap.startswith(f"`{name}`") for gap in draft.notes.gaps):
            continue
        if any(draft.api.entities[each.entity].reads for each in route.bindings):
            draft.notes.gaps.append(f"What {route} does, after {counted(counts[name], 'call')}.")
        else:
            draft.notes.gaps.append(f"What {route} does: no client was seen to GET what it changes.")
