"""An `example` for each call, in the shape that clients sent, and with none of their values."""

from collections import Counter

from monitor.engine.messages.media_types import FORM, MULTIPART
from monitor.language.values import Value, is_number
from monitor.learning.evidence.steps import Step
from monitor.learning.fields import QUERY, REQUEST, Path, number_in
from monitor.learning.rules.calls import roles_in
from monitor.learning.rules.draft import Rule
from monitor.learning.rules.support import FEW, instances_in
from monitor.learning.words import is_time, is_word, words_of

FRESH = "${fresh}"
MAX_FIELDS = 20
_NEARLY_ALL = 0.9
_NAMES_CHOICE = frozenset(
    {"type", "kind", "status", "state", "mode", "method", "currency", "priority", "level", "unit"}
)
_NAMES_END = frozenset({"end", "ends", "until", "expires", "expiry", "due", "deadline"})


def example_of(rule: Rule, role_header: str | None) -> dict[str, Value]:
    """Empty if the call needs nothing, or needs what only a person can make up, such as XML."""
    media_type = Counter(step.media_type for step in rule.steps).most_common(1)[0][0] if rule.steps else ""
    is_form = media_type in (FORM, MULTIPART)
    can_write_body = is_form or "json" in media_type
    example: dict[str, Value] = {}
    for path, value in _fields(rule).items():
        if value is not None and (path[:2] == QUERY or can_write_body) and not _is_an_id(path, rule):
            _put(example, path[1:], value)
    headers: dict[str, Value] = {"Content-Type": media_type} if is_form and "body" in example else {}
    if role_header and not rule.actors and (roles := roles_in(rule.steps)):
        headers[role_header] = min(roles)
    return {"headers": headers, **example} if headers else example


def _fields(rule: Rule) -> dict[Path, Value]:
    """Made-up values, but for those that a guard or a `when` asks for."""
    fields = {
        path: _made_up(path[-1], [(step, step.given[path]) for step in rule.steps if path in step.given])
        for path in _usually_sent(rule)[:MAX_FIELDS]
    }
    return fields | dict(clause.example for clause in (*reversed(rule.guards), *rule.when) if clause.example)


def _usually_sent(rule: Rule) -> list[Path]:
    """Without those that name the instance or the route."""
    assert rule.route
    counts = Counter(path for step in rule.steps for path in step.given if path[:2] in (REQUEST, QUERY))
    named = {each.source for each in rule.route.bindings}
    named |= {(*QUERY, each.name) for each in rule.route.template.parameters}
    return [path for path, count in counts.items() if count >= _NEARLY_ALL * len(rule.steps) and path not in named]


def _is_an_id(path: Path, rule: Rule) -> bool:
    """Some clients send it under two names. `test` fills in the one that `bind` reads."""
    return (
        all(str(step.given.get(path)) == step.instance[-1] for step in rule.steps) and not rule.steps[0].binding.creates
    )


def _put(tree: dict[str, Value], path: Path, value: Value) -> None:
    for name in path[:-1]:
        branch = tree.setdefault(name, {})
        if not isinstance(branch, dict):
            return
        tree = branch
    tree[path[-1]] = value


def _made_up(name: str, sent: list[tuple[Step, Value]]) -> Value:
    first = sent[0][1]
    if isinstance(first, list):
        items = [(step, item) for step, value in sent if isinstance(value, list) for item in value[:1]]
        return [_made_up(name, items)] if items else []
    if isinstance(first, dict):
        return _made_up_map([(step, value) for step, value in sent if isinstance(value, dict)])
    return _made_up_scalar(words_of(name), sent)


def _made_up_map(sent: list[tuple[Step, dict[str, Value]]]) -> Value:
    shared = [key for key in sent[0][1] if all(each.get(key) is not None for _, each in sent)][:MAX_FIELDS]
    return {key: _made_up(key, [(step, each[key]) for step, each in sent]) for key in shared}


def _made_up_scalar(words: tuple[str, ...], sent: list[tuple[Step, Value]]) -> Value:
    first = sent[0][1]
    if isinstance(first, bool):
        return Counter(value is True for _, value in sent).most_common(1)[0][0]
    if isinstance(first, str) and is_time(first):
        return "${string(now)}" if _NAMES_END.isdisjoint(words) else "${string(now + 1h)}"
    if number_in(first) is not None:
        number = _round_number([each for _, value in sent if (each := number_in(value)) is not None and each > 0])
        return number if is_number(first) else str(number)
    return _text(words, sent)


def _round_number(positive: list[Value]) -> int:
    """A power of ten near what clients send, so that it is likely to be in range."""
    middle = sorted(each for each in positive if is_number(each))[len(positive) // 2] if positive else 1
    return int(10 ** (len(str(int(min(middle, 10**15)))) - 1))


def _text(words: tuple[str, ...], sent: list[tuple[Step, Value]]) -> Value:
    """One of an enum's values is the API's word, not a user's."""
    value, _ = Counter(str(value) for _, value in sent).most_common(1)[0]
    is_shared = instances_in(step for step, each in sent if each == value) >= FEW
    if is_word(value) and is_shared and not _NAMES_CHOICE.isdisjoint(words[-1:]):
        return value
    if "@" in value:
        return f"{FRESH}@example.com"
    return f"https://example.com/{FRESH}" if value.startswith(("http://", "https://")) else FRESH
