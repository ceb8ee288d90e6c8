"""Each call's rules in plain words, for the person who is paged when one is broken."""

from monitor.learning.rules.draft import Rule
from monitor.learning.words import in_words


def requirement_of(rules: list[Rule]) -> str:
    """The rules are those of one route."""
    sentences = [sentence for rule in rules for sentence in (_of_transition if rule.targets else _of_operation)(rule)]
    if actors := next((rule.actors for rule in rules if rule.actors), None):
        sentences.append(f"Only {in_words(actors, 'or')} may call it.")
    return " ".join(dict.fromkeys(sentences))


def _of_transition(rule: Rule) -> list[str]:
    sources, targets = (in_words([state.name for state in states], "or") for states in (rule.sources, rule.targets))
    if not rule.sources:
        sentence = f"A new {_noun(rule)} starts as {targets}"
    elif rule.sources == rule.targets:
        sentence = f"The {_noun(rule)} stays {sources}"
    else:
        sentence = f"The {_noun(rule)} goes from {sources} to {targets}"
    sentence += "".join(f" {each.words}" for each in rule.when if each.words)
    sentence += f" on a {rule.status}" if (rule.status or 0) >= 400 else ""
    sentence += f" if {in_words([each.words for each in rule.guards])}" if rule.guards else ""
    return [f"{sentence}.", *_promises(rule)]


def _of_operation(rule: Rule) -> list[str]:
    if rule.binding is None:
        return [f"A page {in_words([each.words for each in rule.ensures])}."]
    conditions = in_words([each.words for each in rule.guards])
    return [*([f"It may act on the {_noun(rule)} if {conditions}."] if conditions else []), *_promises(rule)]


def _promises(rule: Rule) -> list[str]:
    text = in_words(list(dict.fromkeys(each.words for each in (*rule.effects.values(), *rule.ensures) if each.words)))
    return [f"Afterwards, {text}."] if text else []


def _noun(rule: Rule) -> str:
    return rule.binding.entity.replace("_", " ") if rule.binding else ""
