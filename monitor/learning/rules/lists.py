"""Promises about lists: the call adds an item, adds several, or takes one away."""

from collections import Counter
from collections.abc import Iterator

from monitor.language.values import Value
from monitor.learning.evidence.steps import Step
from monitor.learning.fields import EXISTS, QUERY, REQUEST, Fields, Path, items_at, label, spelled
from monitor.learning.rules.claims import Claim, same
from monitor.learning.rules.support import FEW
from monitor.learning.words import is_time, names_id

MAX_COMPARED = 2
"""Fields of an item. Its name and its value say enough, and others may have defaults."""
_NAMES_ITEM = ("key", "name", "id", "value")
Pairs = list[tuple[str, Path]]
"""A field of the item, and what it is compared with. Without a field, the item itself is."""


def claims_on_lists(steps: list[Step]) -> Iterator[Claim]:
    for target in _lists_changed(steps):
        yield from _batches(target, steps)
        if pairs := _pairs(target, steps, was_added=True):
            yield _membership(target, pairs, is_there=True)
        if pairs := _pairs(target, steps, was_added=False):
            yield _membership(target, pairs[:1], is_there=False)


def _lists_changed(steps: list[Step]) -> list[Path]:
    """In XML a list of one item has no path of its own, so it is known by the steps in which it has more."""
    lists = {
        path
        for step in steps
        for state in (step.before, step.after)
        for path, value in state.items()
        if isinstance(value, list)
    }
    counts = Counter(
        path
        for step in steps
        for path in lists
        if step.binding.creates or any(each[: len(path)] == path for each in step.changed)
    )
    return sorted((path for path, count in counts.items() if count >= FEW), key=lambda path: (len(path), path))


def _member(item: Value, name: str) -> Value:
    if not name:
        return item
    return item.get(name) if isinstance(item, dict) else None


def _by_importance(name: str) -> tuple[int, str]:
    return _NAMES_ITEM.index(name) if name in _NAMES_ITEM else len(_NAMES_ITEM) - names_id(name), name


def _pairs(target: Path, steps: list[Step], was_added: bool) -> Pairs:
    """What the items that came, or went, had in common with the request."""
    counts: Counter[tuple[str, Path]] = Counter()
    changes = 0
    for step in steps:
        had, has = items_at(step.before, target), items_at(step.after, target)
        items = [each for each in has if each not in had] if was_added else [each for each in had if each not in has]
        changes += bool(items)
        counts.update({pair for item in items for pair in _matches(item, step)})
    common = {name: source for (name, source), count in counts.items() if count >= max(FEW, 0.9 * changes)}
    return [(name, common[name]) for name in sorted(common, key=_by_importance)][:MAX_COMPARED]


def _matches(item: Value, step: Step) -> Iterator[tuple[str, Path]]:
    members = item.items() if isinstance(item, dict) else [("", item)]
    for source, sent in step.given.items():
        is_variable = len(source) == 1
        if (not is_variable and source[:2] not in (REQUEST, QUERY)) or isinstance(sent, list | bool) or is_time(sent):
            continue
        if sent == step.instance[-1]:
            continue
        for name, value in members:
            may_be_it = not name or name.lower() == source[-1].lower() or (is_variable and name in _NAMES_ITEM[:3])
            if may_be_it and same(value, sent):
                yield name, source


def _membership(target: Path, pairs: Pairs, is_there: bool) -> Claim:
    def has_it(state: Fields, step: Step) -> bool:
        items = items_at(state, target)
        return any(all(same(_member(item, name), step.given[source]) for name, source in pairs) for item in items)

    def is_sent(step: Step) -> bool:
        return all(source in step.given for _, source in pairs)

    def is_telling(step: Step) -> bool:
        was_read = step.binding.creates or (target[0], EXISTS) in step.before
        return is_sent(step) and was_read and has_it(step.before, step) is not is_there

    test = " and ".join(
        f"{spelled(('each', name) if name else ('each',))} == {spelled(source)}" for name, source in pairs
    )
    text = f"{'' if is_there else 'not '}{spelled(target)}.exists(each, {test})"
    if sent := " and ".join(f"has({spelled(source)})" for _, source in pairs if len(source) > 1):
        text = f"{sent} implies {text}"
    words = f"{label(target)} {'has what was sent' if is_there else 'no longer has what was named'}"
    return Claim(
        text, words, target, lambda step: not is_sent(step) or has_it(step.after, step) is is_there, is_telling
    )


def _batches(target: Path, steps: list[Step]) -> Iterator[Claim]:
    sources = {
        path for step in steps for path, value in step.given.items() if path[:2] == REQUEST and isinstance(value, list)
    }
    for source in sorted(path for path in sources if path[-1] == target[-1]):
        items = [item for step in steps for item in items_at(step.given, source)]
        if items and all(isinstance(item, dict) for item in items):
            names = [name for name in _NAMES_ITEM if all(isinstance(_member(item, name), str | int) for item in items)]
            if names:
                yield _batch(target, source, names[:MAX_COMPARED])
                yield _batch(target, source, names[:1])
        elif items:
            yield _batch(target, source, [""])


def _batch(target: Path, source: Path, names: list[str]) -> Claim:
    def has_all(state: Fields, step: Step) -> bool:
        stored = items_at(state, target)
        return all(
            any(all(same(_member(item, name), _member(sent, name)) for name in names) for item in stored)
            for sent in items_at(step.given, source)
        )

    test = " and ".join(f"each.{name} == sent.{name}" if name else "each == sent" for name in names)
    return Claim(
        f"{spelled(source)}.all(sent, {spelled(target)}.exists(each, {test}))",
        f"all the {label(source)} are stored",
        target,
        lambda step: has_all(step.after, step),
        lambda step: not has_all(step.before, step),
        source=source,
    )
