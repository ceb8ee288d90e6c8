"""The search against brute force, on random small histories."""

import random
from collections import Counter
from itertools import combinations, permutations

from monitor.engine.races import search
from monitor.engine.races.search import Event, Result, find_order

STATES = range(4)


def random_event(rng):
    """From each state, it leads to none, one or two others, and now and then not for certain."""
    ways = {
        state: [(later, rng.random() < 0.9) for later in rng.sample(STATES, rng.choice([0, 1, 1, 1, 2]))]
        for state in STATES
    }
    start = rng.uniform(0, 10)
    return Event(start, start + rng.expovariate(1 / 5), ways.__getitem__)


def keeps_time(order):
    return not any(later.end < earlier.start for earlier, later in combinations(order, 2))


def ends_of(order, starts):
    reached = {(state, True) for state in starts}
    for event in order:
        reached = {
            (later, so_far and is_certain) for state, so_far in reached for later, is_certain in event.apply(state)
        }
    return reached


def brute_force(events, starts, fits_end):
    ends = {end for order in permutations(events) if keeps_time(order) for end in ends_of(order, starts)}
    if any(is_certain and fits_end(state) for state, is_certain in ends):
        return Result.EXPLAINED
    return Result.UNCERTAIN if any(fits_end(state) is not False for state, _ in ends) else Result.IMPOSSIBLE


def test_it_agrees_with_brute_force():
    rng, results = random.Random(0), Counter()
    for _ in range(3000):
        events = [random_event(rng) for _ in range(rng.randint(1, 6))]
        starts = rng.sample(STATES, rng.choice([1, 1, 2]))
        fits_end = {state: rng.choice([True, False, False, False, None]) for state in STATES}.__getitem__
        outcome = find_order(events, starts, fits_end)
        assert outcome.result is brute_force(events, starts, fits_end)
        order = [events[index] for index in outcome.order]
        assert keeps_time(order)
        if outcome.result is Result.EXPLAINED:
            assert len(order) == len(events) and (outcome.state, True) in ends_of(order, starts)
        results[outcome.result] += 1
    assert len(results) == 3 and min(results.values()) > 300


def test_it_gives_up_at_its_bound():
    tries = Counter()

    def appending(number):
        def apply(state):
            tries["all"] += 1
            return [((*state, number), True)]

        return Event(0, 1, apply)

    assert find_order([appending(number) for number in range(10)], [()], lambda state: False).result is Result.GAVE_UP
    assert tries["all"] == search.MAX_STEPS
