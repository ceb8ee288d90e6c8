"""What a write may be expected to have done, going by the names and schemas of its fields."""

import json
import re
from collections.abc import Iterator
from dataclasses import dataclass

from monitor.formats.drafting.items import Effect, Item, Write, success_schema
from monitor.model.interface import Schema

_ENDED = re.compile(r"expired|deleted|removed|archived|cancell?ed|inactive|closed|revoked", re.IGNORECASE)
_IS_SECRET = re.compile(r"password|secret|token", re.IGNORECASE).search
_STATE_FIELDS = ("status", "state", "phase")
_IRREGULAR_VERBS = {"pay": "paid", "send": "sent", "activate": "active", "deactivate": "inactive", "reopen": "open"}


@dataclass(frozen=True)
class Line:
    """An expression for the draft."""

    text: str
    guess: str = ""
    """The convention that it assumes."""


def postconditions(write: Write) -> list[Line]:
    exists = f"exists({write.item.name})"
    match write.effect:
        case Effect.CREATES:
            return [Line(exists), *_echoes(write)]
        case Effect.UPDATES:
            return list(_echoes(write)) or [Line(exists)]
        case Effect.DELETES:
            return [_gone(write.item)]
    if state := state_after(write):
        return [Line(f"{state_field(write.item)[0]} == {json.dumps(state)}", "from the action's name")]
    return [Line(exists, "say here what the action changes")]


def field(holder: str, name: str) -> str:
    return f"{holder}.{name}" if name.isascii() and name.isidentifier() else f"{holder}[{json.dumps(name)}]"


def _plain(name: str) -> str:
    """The same for `FriendlyName` and `friendly_name`."""
    return re.sub(r"[\W_]", "", name).lower()


def _unwrapped(holder: str, schema: Schema | None) -> Iterator[tuple[str, Schema]]:
    """The body, and what is inside it if it is only an envelope such as {"article": {...}}."""
    if schema:
        yield holder, schema
        if len(schema.properties) == 1:
            yield from ((field(holder, name), inner) for name, inner in schema.properties.items() if inner.properties)


def _field_named(holder: str, schema: Schema | None, names: list[str]) -> str | None:
    for prefix, inner in _unwrapped(holder, schema):
        found = {_plain(name): name for name in inner.properties}
        for name in map(_plain, names):
            if name in found:
                return field(prefix, found[name])
    return None


# Names


def new_id(write: Write) -> str | None:
    """Where a creation's messages hold the value of the item's variable."""
    item = write.item
    names = [item.variable, *_short_names(item)]
    if _is_id(item.variable):
        names += ["id", f"{item.name}id", "uuid"]
    answered = _field_named("response.body", success_schema(write.interface), names)
    return answered or _field_named("request.body", write.sent, [item.variable])


def _short_names(item: Item) -> list[str]:
    """GitHub's `{issue_number}` is the field `number`, and its `{repo}` the field `name`."""
    last_word = re.split(r"[_-]|(?<=[a-z])(?=[A-Z])", item.variable)[-1]
    return [last_word] if _is_id(item.variable) or last_word != item.variable else ["name", "slug"]


def _is_id(variable: str) -> bool:
    return _plain(variable).endswith(("id", "pk"))


def unless_renamed(write: Write) -> Line | None:
    """After a rename the item is elsewhere, so the draft leaves such calls out."""
    variable = write.item.variable
    if write.effect is not Effect.UPDATES or _is_id(variable) or not variable.isidentifier():
        return None
    names = [variable, *_short_names(write.item)]
    new_name = _field_named("request.body", write.sent, [*(f"new{name}" for name in names), *names])
    return Line(f"default({new_name}, {variable}) == {variable}", "any other value renames it") if new_name else None


# Fields


def _echoes(write: Write) -> Iterator[Line]:
    item = write.item
    pairs = zip(_unwrapped("request.body", write.sent), _unwrapped(item.name, item.schema), strict=False)
    for (request, ours), (stored, theirs) in pairs:
        shown = {_plain(name): name for name in theirs.properties}
        for name, schema in ours.properties.items():
            is_the_services = _plain(name) in ("id", _plain(item.variable), *_STATE_FIELDS) or _IS_SECRET(name)
            if _plain(name) in shown and not is_the_services:
                its_name = shown[_plain(name)]
                given, kept = field(request, name), field(stored, its_name)
                if form := _comparable_form(schema, theirs.properties[its_name]):
                    yield Line(
                        f"has({given}) implies {form.format(kept)} == {form.format(given)}", "it is stored as sent"
                    )


def _comparable_form(sent: Schema, shown: Schema) -> str | None:
    """Only plain fields: a service is free to normalise a time, an address or a URL."""
    types = sent.types - {"null"}
    if len(types) != 1 or shown.types - {"null"} != types:
        return None
    if is_decimal(sent) or types == {"number"}:
        return "number({})"
    if types == {"string"}:
        return "trim({})" if (sent.keyword("format") or sent.keyword("x-format")) in (None, "date") else None
    return "{}" if types <= {"boolean", "integer"} else None


def is_decimal(schema: Schema) -> bool:
    return "string" in schema.types and schema.keyword("x-format") == "decimal"


# States


def state_field(item: Item) -> tuple[str, list[str]]:
    """The field that holds the item's state, and the values that it can have. Both are empty if there is none."""
    holders = list(_unwrapped(item.name, item.schema))
    for holder, schema in holders:  # grows, for a nested field such as status.state
        for name, inner in schema.properties.items():
            if name.lower() not in _STATE_FIELDS:
                continue
            if choices := _text_choices(inner):
                return field(holder, name), choices
            if len(holders) < 10:
                holders.append((field(holder, name), inner))
    return "", []


def _text_choices(schema: Schema) -> list[str]:
    choices = [choice for choice in schema.keyword("enum") or () if choice is not None]
    return list(dict.fromkeys(choices)) if all(isinstance(choice, str) for choice in choices) else []


def state_after(action: Write) -> str | None:
    """`canceled`, for an action named `cancel`."""
    verb = _plain(action.verb)
    participles = {f"{verb}d", f"{verb}ed", f"{verb}{verb[-1:]}ed", f"{verb[:-1]}ied", _IRREGULAR_VERBS.get(verb)}
    return next((state for state in state_field(action.item)[1] if _plain(state) in participles), None)


def _gone(item: Item) -> Line:
    state, choices = state_field(item)
    if ended := [choice for choice in choices if _ENDED.fullmatch(choice)]:
        return Line(f"not exists({item.name}) or {state} in {json.dumps(ended)}", "it may be kept on record")
    return Line(f"not exists({item.name})", "it is not kept on record")


def success_flag(write: Write) -> Line | None:
    answered = success_schema(write.interface)
    for name in "ok", "success":
        if answered and name in answered.properties and answered.properties[name].types == {"boolean"}:
            return Line(f"response.body.{name} != false", "it refuses inside a 200")
    return None
