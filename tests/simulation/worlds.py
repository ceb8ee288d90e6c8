from dataclasses import replace

from tests.simulation.races import score
from tests.simulation.run import World, simulate

CALM = World(orders=None)
ROUGH = World(latency=0.03, lag=0.3, failures=0.02)
WORLDS = {
    "calm": CALM,
    "calm, lagging reads": replace(CALM, lag=0.3),
    "failing probes and calls": replace(CALM, failures=0.05, latency=0.05),
    "8 clients on 3 orders": World(),
    "8 clients on 3 orders, block": World(mode="block"),
    "all of it": ROUGH,
    "all of it, few clients": replace(ROUGH, clients=3),
    "all of it, block": replace(ROUGH, mode="block"),
    "all of it, strict": replace(ROUGH, mode="strict"),
    "30 hurried clients on 2 orders": replace(ROUGH, clients=30, orders=2, think=0.2),
}
STORE_WORLDS = {
    "a failing store": replace(CALM, store_faults=True),
    "a failing store, block": replace(CALM, store_faults=True, mode="block"),
    "a failing store and all of it, block": replace(ROUGH, store_faults=True, mode="block"),
}
HABIT_WORLDS = {
    "habits, calm": replace(CALM, habits=True),
    "habits, lagging reads": replace(CALM, habits=True, lag=0.3),
    "habits, 8 clients on 3 tickets": World(habits=True),
    "habits, 8 clients on 3 tickets, block": World(habits=True, mode="block"),
    "habits and all of it": replace(ROUGH, habits=True),
    "habits and all of it, block": replace(ROUGH, habits=True, mode="block"),
    "habits and all of it, strict": replace(ROUGH, habits=True, mode="strict"),
}
RACE_WORLDS = {
    "simultaneous calls": replace(CALM, in_rounds=True),
    "simultaneous calls, lagging reads": replace(CALM, in_rounds=True, lag=0.3),
}
EVERY_WORLD = WORLDS | HABIT_WORLDS | RACE_WORLDS | STORE_WORLDS
SHOP_FAULTS = {
    "lose_create": ("postcondition", "create"),
    "lose_pay": ("postcondition", "pay"),
    "lose_settle": ("postcondition", "settle"),
    "lose_cancel": ("postcondition", "cancel"),
    "lose_purge": ("postcondition", "purge"),
    "overcharge": ("postcondition", "pay"),
    "double_points": ("postcondition", "reward"),
    "unguarded_pay": ("unguarded", "pay"),
    "unguarded_cancel": ("unguarded", "cancel"),
    "purge_early": ("unguarded", "purge"),
    "refuse_pay": ("refusal", "pay"),
    "refusal_cancels": ("side_effect", None),
    "never_lapse": ("deadline", "lapse"),
    "never_drop": ("deadline", "drop"),
    "early_lapse": ("deadline", "lapse"),
}
DESK_FAULTS = {
    "lose_close": ("postcondition", "close"),
    "lose_rename": ("postcondition", "rename"),
    "lose_charge": ("postcondition", "charge"),
    "lose_vacate": ("postcondition", "vacate"),
    "skip_seat": ("postcondition", "book"),
    "repeat_charge": ("side_effect", "charge"),
    "refusal_charges": ("side_effect", "charge"),
    "unguarded_charge": ("unguarded", "charge"),
}
FAULTS = SHOP_FAULTS | DESK_FAULTS


def is_caught(fault, seed):
    """Amid contention, lag and failures, with the right kind and requirement, within 10,000 exchanges."""
    kind, requirement = FAULTS[fault]

    def caught(tally):
        return any(v.kind == kind and requirement in (None, *v.requirements) for v in tally.blamed)

    world = replace(WORLDS["all of it, few clients"], fault=fault, habits=fault in DESK_FAULTS)
    return caught(simulate(world, 10_000, seed, until=caught))


def race_score(name, exchanges, seed):
    return score(simulate(replace(RACE_WORLDS[name], fault="check_then_act"), exchanges, seed))
