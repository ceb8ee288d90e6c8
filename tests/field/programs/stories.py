"""Play stories with an official client. Each line of input asks for one, and gets a line with how it went."""

import json
import random
import sys
import traceback
import uuid
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from types import SimpleNamespace


def new_name():
    return "n" + uuid.uuid4().hex[:12]


def some(most):
    return random.randint(1, most)


def maybe():
    return random.random() < 0.5


@contextmanager
def refused(error_type):
    caught = SimpleNamespace()
    try:
        yield caught
    except error_type as error:
        caught.error = error
    else:
        raise AssertionError("the call was not refused")


def side_by_side(*calls):
    with ThreadPoolExecutor(len(calls)) as pool:
        return [future.result() for future in [pool.submit(call) for call in calls]]


def play_on_request(stories):
    """A story takes the monitor's URL, and whether the monitor blocks."""
    answers, sys.stdout = sys.stdout, sys.stderr  # some clients print
    for line in sys.stdin:
        asked = json.loads(line)
        with ThreadPoolExecutor(asked["clients"]) as pool:
            plays = [
                pool.submit(stories[asked["story"]], asked["url"], asked["blocks"]) for _ in range(asked["clients"])
            ]
        errors = ["".join(traceback.format_exception(play.exception())) for play in plays if play.exception()]
        results = [play.result() for play in plays if not play.exception()]
        print(json.dumps({"errors": errors, "results": results}), file=answers, flush=True)
