"""Draft a contract from the interfaces of an OpenAPI or WADL file: what REST leads one to expect of them."""

import json
import re
from collections.abc import Iterator

from monitor.formats.drafting import promises
from monitor.formats.drafting.items import Effect, Item, Write, find_writes, success_schema
from monitor.formats.drafting.promises import Line
from monitor.formats.native.reader import FORMAT, NOT_FOR_PROBES
from monitor.model.contract import HEADER_NAME, Contract

_ABOUT = {
    Effect.CREATES: "What is created can be read back.",
    Effect.UPDATES: "An update shows.",
    Effect.DELETES: "What is deleted is gone.",
    Effect.ACTS: "An action. Add `requires` to say when it is legal.",
}
NAMES_TENANT = re.compile(r"tenant|organi[sz]ation|workspace|\b(org|account)\b", re.IGNORECASE).search
IS_IDEMPOTENCY_HEADER = re.compile(r"(x-)?idempotency-key", re.IGNORECASE).fullmatch
_NO_WRITES = "# No write was found whose effect a GET on an item would show. Add `operations` here."


def draft(contract: Contract, openapi: str | None) -> str:
    """`openapi` is how the draft names the file that it came from, if that can be linked."""
    writes = find_writes(contract.interfaces)
    by_item: dict[str, list[Write]] = {}
    for write in writes:
        by_item.setdefault(write.item.name, []).append(write)
    items = [each[0].item for each in by_item.values()]
    sections = [
        list(_head(contract, openapi)),
        _section("schemas", list(_schemas(writes)) if openapi else []),
        list(_for_all_calls(contract, items)) if writes else [_NO_WRITES],
        _section("resources", [f"{item.name}: {quoted(str(item.template))}" for item in items]),
        _section("operations", [line for write in writes for line in _operation(write)][1:]),
        _section("machines", [line for each in by_item.values() for line in _machine(each)]),
    ]
    return "\n\n".join("\n".join(lines) for lines in sections if lines) + "\n"


def _section(name: str, lines: list[str]) -> list[str]:
    return [f"{name}:", *(f"  {line}".rstrip() for line in lines)] if lines else []


def quoted(text: str) -> str:
    is_plain = re.fullmatch(r"[A-Za-z/][\w/{}.\[\]()=<>!, \"-]*", text, re.ASCII) and text == text.strip()
    return text if is_plain and text.lower() not in ("true", "false", "null") else json.dumps(text)


def _written(line: Line) -> str:
    return quoted(line.text) + (f"  # guess: {line.guess}" if line.guess else "")


def _head(contract: Contract, openapi: str | None) -> Iterator[str]:
    name = "-".join(re.findall(r"[^\W_]+", re.sub(r"['\u2019]", "", contract.title.lower())))
    yield "# A draft from the shape of the API. Each `guess` is a convention that the service may not follow:"
    yield "# run it in flag mode, and mend or delete what turns out to be wrong."
    yield f"format: {FORMAT}"
    yield f"name: {quoted(name[:60] or contract.name)}"
    if openapi:
        yield f"openapi: {quoted(openapi)}  # guess: the service runs this version, and its messages fit it"


def _schemas(writes: list[Write]) -> Iterator[str]:
    yield "read_only: allow  # clients may send back what a GET gave them"
    accepted = dict(entry for write in writes for entry in _known_deviations(write))
    if accepted:
        yield "accept:"
        yield from (f"  - {entry}  # guess: {why}" for entry, why in accepted.items())


def _known_deviations(write: Write) -> Iterator[tuple[str, str]]:
    """Where generated files are known to be wrong."""
    item_schema, answered = write.item.schema, success_schema(write.interface)
    if write.effect is Effect.ACTS and write.sent and item_schema and answered:
        fields = item_schema.all_properties.keys()
        if fields and write.sent.all_properties.keys() <= fields == answered.all_properties.keys():
            yield f"{{operation: {json.dumps(write.name)}}}", "the generator gave this action the item's schema"
    for name, schema in write.sent.properties.items() if write.sent else ():
        if promises.is_decimal(schema):
            pointer = json.dumps("/" + name.replace("~", "~0").replace("/", "~1"))
            yield f"{{in: request, pointer: {pointer}, keyword: type}}", "a decimal may also be sent as a number"


def _for_all_calls(contract: Contract, items: list[Item]) -> Iterator[str]:
    yield "may_refuse: [404, 405, 409, 410]  # once `requires` says when the service refuses, drop these"
    declared = (each for item in items for each in item.read.parameters_by_location.get("header", {}).values())
    required = list(dict.fromkeys(each.name for each in declared if each.required and HEADER_NAME.fullmatch(each.name)))
    tenants = list(filter(NAMES_TENANT, required))
    if tenants:
        sources = ", ".join(f"{{header: {json.dumps(name)}}}" for name in tenants)
        yield f"scope: [{sources}]  # guess: it names the tenant"
    needed = dict.fromkeys(name for name in (*contract.key_headers, *required) if _is_for_probes(name, tenants))
    if needed:
        yield f"probes: {{forward_headers: {json.dumps(list(needed))}}}  # a GET needs these"


def _is_for_probes(name: str, tenants: list[str]) -> bool:
    """The usual credentials and the scope are forwarded anyway, and a probe is never conditional."""
    is_carried = name.lower() in ("authorization", "cookie") or name in tenants
    return bool(HEADER_NAME.fullmatch(name)) and not is_carried and not NOT_FOR_PROBES.fullmatch(name)


def _operation(write: Write) -> Iterator[str]:
    yield from ("", f"# {_ABOUT[write.effect]}", f"- name: {quoted(write.name)}")
    yield f"  request: {quoted(str(write.route))}"
    if condition := promises.unless_renamed(write):
        yield f"  when: {_written(condition)}"
    if write.effect is Effect.CREATES:
        yield from _binding(write)
    if flag := promises.success_flag(write):
        yield f"  succeeds: {_written(flag)}"
    for name in filter(IS_IDEMPOTENCY_HEADER, write.interface.parameters_by_location.get("header", {})):
        yield f'  idempotency_key: request.headers["{name}"]'
    if "202" in write.interface.replies:
        yield "  within: 10s  # guess: it answers 202, so the effect may take a while"
    yield "  ensures:"
    yield from (f"    - {_written(line)}" for line in promises.postconditions(write))


def _binding(write: Write) -> list[str]:
    variable = write.item.variable
    if source := promises.new_id(write):
        return ["  bind:", f"    {variable}: {quoted(source)}"]
    return [f"  # guess: the Location header names it. Otherwise, add bind: {{{variable}: response.body.FIELD}}"]


def _machine(writes: list[Write]) -> Iterator[str]:
    item = writes[0].item
    field, choices = promises.state_field(item)
    if len(choices) < 2:
        return
    yield from (f"{item.name}:", "  states:")
    yield from (f"    {quoted(choice)}: {quoted(f'{field} == {json.dumps(choice)}')}" for choice in choices)
    yield from ("  # The file does not say from which states each call leads on. Add that:", "  # transitions:")
    actions = [(str(write.route), promises.state_after(write)) for write in writes if write.effect is Effect.ACTS]
    for trigger, target in actions or [(f"POST {str(item.template).rstrip('/')}/...", None)]:
        yield f"  #   - trigger: {trigger}"
        yield f"  #     from: {quoted(choices[0])}"
        yield f"  #     to: {quoted(target or choices[1])}"
