"""What the learner makes of the habits of real APIs. Each service is correct, and has a twin with a fault."""

import json
import re

import pytest

from monitor.learning import learner
from monitor.learning.evidence import pool

NAMES = ["ann", "bob", "cecil", "dora", "emil", "fay", "gus", "hal", "ida", "jo", "kim", "lou"]


class Things:
    """A collection. A subclass has a method for each action, which gives a status or leaves it at 200."""

    collection = "things"

    def __init__(self, fault=None):
        self.fault, self.rows, self.count = fault, {}, 0

    def __call__(self, method, segments, body, headers):
        if len(segments) == 1:
            self.count += 1
            self.rows[str(self.count)] = {"id": self.count, **self.new(body)}
            return 201, dict(self.rows[str(self.count)])
        row = self.rows.get(segments[1])
        if row is None:
            return 404, None
        if method == "GET":
            return 200, self.shown(row)
        action = segments[2] if len(segments) > 2 else method.lower()
        outcome = None if self.fault == f"lose {action}" else getattr(self, action)(row, body, *segments[3:])
        return outcome if isinstance(outcome, tuple) else (outcome or 200, {})

    def shown(self, row):
        return json.loads(json.dumps(row))

    def life_cycle(self, tape, rng):
        path = f"/{self.collection}/{tape.call(f'POST /{self.collection}', self.creation(rng))['id']}"
        tape.call(f"GET {path}")
        for _ in range(6):
            line, body = self.any_call(rng)
            method, _, rest = line.partition(" ")
            tape.call(f"{method} {path}{rest}", body)
            self.look(tape, path, rng)

    def look(self, tape, path, rng):
        tape.call(f"GET {path}")

    def creation(self, rng):
        return {}


class Tickets(Things):
    collection = "tickets"

    def new(self, body):
        return {"status": "open", "owner": body["owner"]}

    def creation(self, rng):
        return {"owner": rng.choice(NAMES)}

    def close(self, row, body):
        if row["status"] != "open" and self.fault != "close twice":
            return 409
        row["status"] = "closed"
        return None

    def reopen(self, row, body):
        if row["status"] != "closed":
            return 409
        row["status"] = "open"
        return None

    def assign(self, row, body):
        row["owner"] = body["owner"]

    def any_call(self, rng):
        return rng.choice([("POST /close", None), ("POST /reopen", None), ("POST /assign", self.creation(rng))])


def test_a_har_file_with_reads_around_the_writes_gives_a_machine(learn, blamed):
    learned = learn(Tickets())
    assert learned.document["machines"]["ticket"]["states"] == {
        "open": 'ticket.status == "open"',
        "closed": 'ticket.status == "closed"',
    }
    assert {"from": "open", "to": "closed", "illegal_in": "closed"}.items() <= learned.rule("close").items()
    assert learned.document["requirements"]["close"] == "The ticket goes from open to closed."
    assert blamed(learned, Tickets()) == set()
    assert blamed(learned, Tickets("lose close")) >= {("postcondition", "close")}
    assert blamed(learned, Tickets("close twice")) == {("unguarded", "close")}
    assert blamed(learned, Tickets("lose assign")) == {("postcondition", "assign")}


def test_no_value_of_a_user_is_written(learn):
    text = learn(Tickets()).text
    assert "owner" in text and [name for name in NAMES if f'"{name}"' in text or f" {name}" in text] == []


def test_with_few_examples_it_is_tentative_and_still_catches_a_lost_write(learn, blamed):
    learned = learn(Tickets(), life_cycles=15)
    assert learned.rule("close")["tentative"]
    assert ("postcondition", "close") in blamed(learned, Tickets("lose close"))


def test_what_was_never_seen_is_not_blamed(learn, blamed):
    class WithArchive(Tickets):
        def archive(self, row, body):
            row["status"] = "archived"

        def reopen(self, row, body):
            return row.update(status="open") if row["status"] == "archived" else super().reopen(row, body)

        def any_call(self, rng):
            return ("POST /archive", None) if rng.random() < 0.3 else super().any_call(rng)

    assert blamed(learn(Tickets()), WithArchive()) == set()


def test_a_rule_with_a_few_exceptions_is_a_comment_that_names_them(learn):
    class Forgetful(Tickets):
        def close(self, row, body):
            return None if row["id"] in (17, 91) and row["status"] == "open" else super().close(row, body)

    text = learn(Forgetful(), life_cycles=300).text
    comment = text[text.index("# These held in all but a few") :]
    assert "`close` leads from open to closed: in all but" in comment and "POST /tickets/17/close -> 200" in comment
    assert "name: close" not in text


def test_a_sample_of_a_long_recording_keeps_the_rare_outcome_and_the_true_count(learn, monkeypatch):
    class Forgetful(Tickets):
        def assign(self, row, body):
            if row["id"] != 3:
                super().assign(row, body)

    whole = learn(Forgetful(), life_cycles=400)
    monkeypatch.setattr(learner, "MAX_WINDOW", 600_000)
    monkeypatch.setattr(pool, "MAX_OF_A_KIND", 70)
    sampled = learn(Forgetful(), life_cycles=400)
    assert sampled.rule("close") == whole.rule("close") and "/tickets/3/assign" in whole.text
    assert [line for line in sampled.text.splitlines() if "name: close" in line] == [
        line for line in whole.text.splitlines() if "name: close" in line
    ]
    assert "/tickets/3/assign" in sampled.text


class Articles(Things):
    collection = "articles"

    def new(self, body):
        return {"status": "draft", "locked": False}

    def publish(self, row, body):
        if row["status"] != "draft" or (row["locked"] and self.fault != "publish when locked"):
            return 409
        return row.update(status="published")

    def lock(self, row, body):
        return 409 if row["locked"] else row.update(locked=True)

    def unlock(self, row, body):
        return row.update(locked=False) if row["locked"] else 409

    def any_call(self, rng):
        return f"POST /{rng.choice(['publish', 'lock', 'unlock'])}", None


def test_parts_that_vary_independently_are_regions(learn, blamed):
    learned = learn(Articles(), 150)
    regions = learned.document["machines"]["article"]["states"]["present"]["regions"]
    assert {name: set(states) for name, states in regions.items()} == {
        "by_status": {"draft", "published"},
        "by_locked": {"locked", "not_locked"},
    }
    assert learned.rule("publish")["guard"] == "not in_state(locked)"
    assert blamed(learned, Articles()) == set()
    assert blamed(learned, Articles("publish when locked")) == {("unguarded", "publish")}


class Tasks(Things):
    """The client sets the status, and the service checks the move."""

    collection = "tasks"

    def new(self, body):
        return {"status": "todo", "title": "untitled"}

    def patch(self, row, body):
        moves = {"todo": ["doing"], "doing": ["todo", "done"], "done": []}
        if "status" in body and body["status"] not in moves[row["status"]] and self.fault != "any move":
            return 409
        return row.update({"status": row["status"]} if self.fault == "lose title" and "title" in body else body)

    def any_call(self, rng):
        bodies = [{"status": status} for status in ("todo", "doing", "doing", "done")]
        return "PATCH ", rng.choice([*bodies, {"title": f"task {rng.random()}"}])


def test_a_status_that_the_client_sets_gives_a_transition_for_each_value(learn, blamed):
    learned = learn(Tasks(), 200)
    moves = {(rule.get("when"), rule.get("from"), rule.get("to")) for rule in learned.rules("edit_task")}
    assert ('request.body.status == "done"', "doing", "done") in moves
    assert blamed(learned, Tasks()) == set()
    assert {kind for kind, _ in blamed(learned, Tasks("any move"))} == {"unguarded"}
    assert {kind for kind, _ in blamed(learned, Tasks("lose title"))} == {"postcondition"}


class Jobs(Things):
    collection = "jobs"

    def new(self, body):
        return {"state": "new"}

    def start(self, row, body):
        if row["state"] == "running":
            return 409
        self.started = self.tape.now
        return row.update(state="running")

    def shown(self, row):
        if row["state"] == "running" and self.tape.now > self.started + 60:
            row["state"] = "done"
        return dict(row)

    def any_call(self, rng):
        return "POST /start", None

    def look(self, tape, path, rng):
        tape.call(f"GET {path}")
        tape.now += rng.choice([0, 90])
        tape.call(f"GET {path}")


def test_a_change_without_a_call_is_a_move_of_the_services_own(learn, blamed):
    learned = learn(Jobs())
    assert learned.rule("running_to_done") == {"name": "running_to_done", "from": "running", "to": "done"}
    assert blamed(learned, Jobs()) == set()
    assert ("postcondition", "start") in blamed(learned, Jobs("lose start"))


class Lagging(Tickets):
    def __call__(self, method, segments, body, headers):
        if method != "GET" and len(segments) > 1:
            self.stale, self.stale_until = dict(self.rows[segments[1]]), self.tape.now + 0.2
        elif method != "GET":
            self.stale_until = 0
        return super().__call__(method, segments, body, headers)

    def shown(self, row):
        return dict(self.stale if self.tape.now < self.stale_until else row)

    def look(self, tape, path, rng):
        for pause in 0, 0.3, 3, 3:
            tape.now += pause
            tape.call(f"GET {path}")


def test_a_late_effect_gives_within(learn, blamed):
    learned = learn(Lagging())
    assert learned.rule("close")["within"] == "1s" and "_to_" not in learned.text
    assert blamed(learned, Lagging()) == set()
    assert ("postcondition", "close") in blamed(learned, Lagging("lose close"))


class Polite(Tickets):
    def __call__(self, method, segments, body, headers):
        status, reply = super().__call__(method, segments, body, headers)
        return (200, {"ok": status == 200}) if len(segments) > 2 else (status, reply)


def test_a_refusal_inside_a_200_gives_succeeds(learn, blamed):
    learned = learn(Polite())
    assert {"succeeds": "response.body.ok != false", "illegal_in": "closed"}.items() <= learned.rule("close").items()
    assert blamed(learned, Polite()) == set()
    assert blamed(learned, Polite("close twice")) == {("unguarded", "close")}


class Moody(Tickets):
    def close(self, row, body):
        return 409 if row["id"] % 4 == 0 else super().close(row, body)


def test_a_refusal_that_nothing_explains_is_allowed_and_no_guard_is_made_up(learn, blamed):
    learned = learn(Moody(), 150)
    assert learned.rule("close")["may_refuse"] == 409 and "guard" not in learned.rule("close")
    assert blamed(learned, Moody()) == set()


class Carts(Things):
    collection = "carts"

    def new(self, body):
        return {"credit": "0.00", "labels": []}

    def topup(self, row, body):
        if body["amount"] > 500:
            return 409
        return row.update(credit=f"{float(row['credit']) + body['amount'] + (self.fault == 'bonus'):.2f}")

    def labels(self, row, body, name=None):
        labels = [each for each in row["labels"] if each != (name or body["label"])]
        row["labels"] = labels if name or self.fault == "lose label" else [*labels, body["label"]]

    def any_call(self, rng):
        label = f"tag{rng.randint(10, 12)}"
        calls = [
            ("POST /topup", {"amount": rng.choice([rng.randint(1, 400), 600, 700])}),
            ("POST /labels", {"label": label}),
        ]
        return rng.choice([*calls, (f"DELETE /labels/{label}", None)])


def test_amounts_and_lists(learn, blamed):
    learned = learn(Carts(), 150)
    top_up = learned.rule("topup")
    assert top_up["ensures"].endswith("number(cart.credit) == old(number(cart.credit)) + request.body.amount")
    assert top_up["requires"] == "request.body.amount < 600" and 409 in top_up["may_refuse"]  # 401 to 599 are unknown
    assert learned.rule("delete_cart")["ensures"] == "not cart.labels.exists(each, each == label_id)"
    assert blamed(learned, Carts()) == set()
    assert blamed(learned, Carts("bonus")) == {("postcondition", "topup")}
    assert blamed(learned, Carts("lose label")) == {("postcondition", "add_label")}


class Bank:
    """A transfer names two accounts in its body, and two tenants have the same ids."""

    def __init__(self, fault=None):
        self.fault, self.balances = fault, {}

    def __call__(self, method, segments, body, headers):
        balances = self.balances.setdefault(headers["X-Tenant"], {})
        if method == "GET":
            return 200, {"balance": balances[int(segments[1])]}
        if segments == ["accounts"]:
            balances[len(balances) + 1000] = 100
            return 201, {"id": len(balances) + 999}
        if body["amount"] > balances[body["from"]]:
            return 409, None
        balances[body["from"]] -= body["amount"]
        balances[body["to"]] += 0 if self.fault else body["amount"]
        return 200, {}

    def life_cycle(self, tape, rng):
        headers = {"X-Tenant": rng.choice(["north", "south"])}
        pair = [tape.call("POST /accounts", {}, headers)["id"] for _ in range(2)]
        for _ in range(4):
            rng.shuffle(pair)
            for line in [f"GET /accounts/{each}" for each in pair] + ["POST /transfers"]:
                tape.call(
                    line,
                    {"from": pair[0], "to": pair[1], "amount": rng.randint(1, 130)} if "POST" in line else None,
                    headers,
                )
        for each in pair:
            tape.call(f"GET /accounts/{each}", None, headers)


def test_both_sides_of_a_transfer_and_the_tenant(learn, blamed):
    learned = learn(Bank())
    assert learned.document["scope"] == [{"header": "X-Tenant"}]
    assert {rule["bind"]["account_id"] for rule in learned.rules("add_transfer")} == {
        "request.body.from",
        "request.body.to",
    }
    assert blamed(learned, Bank()) == set()
    assert blamed(learned, Bank("lose credit")) == {("postcondition", "add_transfer")}


class Users:
    """Clients choose the names, and each caller has settings of their own."""

    def __init__(self, fault=None):
        self.fault, self.rows = fault, {}

    def __call__(self, method, segments, body, headers):
        key = headers["Authorization"] if segments == ["settings"] else segments[1]
        if method == "PUT" and not self.fault:
            self.rows[key] = body
        if method == "DELETE":
            self.rows.pop(key, None)
        return (200, self.rows.get(key)) if key in self.rows or method != "GET" else (404, None)

    def life_cycle(self, tape, rng):
        name = rng.choice(NAMES)
        headers = {"Authorization": f"Bearer token-of-{name}"}
        for path in f"/users/{name}", "/settings":
            body = {"email": f"{rng.random()}@example.com", "password": f"secret {rng.random()}"}
            for method in "GET", "PUT", "GET":
                tape.call(f"{method} {path}", body if method == "PUT" else None, headers)
        tape.call(f"DELETE /users/{name}", None, headers)
        tape.call(f"GET /users/{name}", None, headers)


def test_names_in_paths_are_variables_and_a_path_without_an_id_is_a_resource(learn, blamed):
    learned = learn(Users())
    assert learned.document["resources"] == {"settings": "/settings", "user": "/users/{user_id}"}
    assert "secret 0." not in learned.text and "token-of" not in learned.text
    assert blamed(learned, Users()) == set()
    assert blamed(learned, Users("lose put")) == {("postcondition", "put_user"), ("postcondition", "put_settings")}


@pytest.mark.parametrize("name", ["in", "a b", 'say "hi"', "x: y #z", "é", "${x}", "'", "{}"])
def test_an_odd_field_name_stays_a_name(learn, blamed, name):
    class Odd(Things):
        def new(self, body):
            return {name: "first"}

        def put(self, row, body):
            row[name] = body[name]

        def any_call(self, rng):
            return "PUT ", {name: f"text {rng.random()}"}

    assert blamed(learn(Odd(), 12), Odd("lose put"), 3) == {("postcondition", "put_thing")}


def test_an_openapi_file_gives_names_and_enums_and_its_errors_are_accepted(learn, blamed, write):
    ticket = {
        "type": "object",
        "properties": {"status": {"enum": ["open", "closed", "spam"]}, "id": {"type": "string"}},
    }
    key = [{"name": "ticketId", "in": "path", "required": True, "schema": {"type": "string"}}]
    done = {"200": {"description": "done"}}
    paths = {
        "/tickets/{ticketId}": {"parameters": key, "get": {"responses": {"200": {"description": "it", "content": {"application/json": {"schema": ticket}}}}}},
        "/tickets/{ticketId}/close": {"parameters": key, "post": {"operationId": "closeTicket", "responses": done}},
    }  # fmt: skip
    openapi = write(
        json.dumps({"openapi": "3.0.3", "info": {"title": "t", "version": "1"}, "paths": paths}), "api.json"
    )
    learned = learn(Tickets(), openapi=openapi)
    assert learned.rule("closeTicket")["trigger"] == "POST /tickets/{ticketId}/close"
    assert learned.document["openapi"] == "api.json" and "was never spam" in learned.text
    assert [entry["pointer"] for entry in learned.document["schemas"]["accept"]] == ["/id"]
    assert blamed(learned, Tickets()) == set()


class Listed(Tickets):
    def __call__(self, method, segments, body, headers):
        if (method, segments) != ("GET", ["tickets"]):
            return super().__call__(method, segments, body, headers)
        items = [{"id": each} for each in range(9 if self.fault == "no limit" else int(headers["Limit"]))]
        return 200, {"items": items[:1] * len(items) if self.fault == "repeat" else items}

    def look(self, tape, path, rng):
        limit = str(rng.randint(1, 5))
        tape.call(f"GET /tickets?limit={limit}", None, {"Limit": limit})


def test_a_page_keeps_to_its_limit_and_repeats_no_item(learn, blamed):
    learned = learn(Listed(), 20)
    assert learned.document["requirements"]["list_tickets"] == "A page names no item twice and keeps to its limit."
    assert [blamed(learned, Listed(fault), 5) for fault in (None, "no limit", "repeat")] == [
        set(),
        *[{("postcondition", "list_tickets")}] * 2,
    ]


class Retained(Tickets):
    def close(self, row, body):
        is_early = self.tape.now - row["created"] < 3600 and not self.fault
        return 409 if is_early else super().close(row, body)

    def new(self, body):
        return super().new(body) | {"created": int(self.tape.now)}

    def life_cycle(self, tape, rng):
        path = f"/tickets/{tape.call('POST /tickets', self.creation(rng))['id']}"
        tape.call(f"GET {path}")
        tape.now += rng.randint(0, 7200)
        for line in f"GET {path}", f"POST {path}/close", f"GET {path}":
            tape.call(line)


def test_a_call_that_comes_too_early(learn, blamed):
    learned = learn(Retained())
    assert re.fullmatch(r"now - time\(ticket.created\) >= 5\dm", learned.rule("close")["guard"])
    assert blamed(learned, Retained()) == set()
    assert blamed(learned, Retained("no wait")) == {("unguarded", "close")}
