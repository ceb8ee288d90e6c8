"""Django REST Framework has no client of its own for a remote server, and its docs point to requests."""

from functools import partial

import requests
from stories import maybe, new_name, play_on_request, side_by_side, some


class User:
    def __init__(self, url):
        self.url, self.session = url, requests.Session()
        self.credentials = {"username": new_name(), "password": new_name()}
        self.call("POST /users/", 201, json=self.credentials)

    def with_token(self):
        self.session.headers["Authorization"] = (
            "Token " + self.call("POST /token/", 200, json=self.credentials)["token"]
        )
        return self

    def with_cookie(self):
        self.call("GET /login/", 200)
        self.session.headers["X-CSRFToken"] = self.session.cookies["csrftoken"]
        self.call("POST /login/", 302, data=self.credentials)
        self.session.headers["X-CSRFToken"] = self.session.cookies["csrftoken"]
        return self

    def send(self, line, **options):
        method, path = line.split()
        return self.session.request(method, self.url + path, allow_redirects=False, timeout=60, **options)

    def call(self, line, status, **options):
        reply = self.send(line, **options)
        assert reply.status_code == status, f"{line}: {reply.status_code} {reply.text}"
        return reply.json() if "json" in reply.headers.get("Content-Type", "") and reply.content else None

    def new_order(self, **options):
        options = options or {"json": {"title": "Lamp", "price": "20.00"}}
        return f"/orders/{self.call('POST /orders/', 201, **options)['id']}/"


def legal(url, blocks):
    for user in User(url).with_token(), User(url).with_cookie():
        order = user.new_order(json={"title": "  Desk lamp\n", "price": 9.5})
        user.call(f"PUT {order}", 200, json={"title": " Floor lamp ", "price": "30"})
        user.call(f"PATCH {order}", 200, json={"price": 12})
        user.call(f"PATCH {order}", 200, data={"title": "Sent as a form "})
        user.call(f"PATCH {order}", 400, json={"price": "1.234"})
        user.call("POST /orders/", 400, json={"title": " ", "price": 1})
        user.call(f"POST {order}pay/", 200)
        other = user.new_order(files={"title": (None, "Multipart"), "price": (None, "7.1")})
        user.call(f"POST {other}cancel/", 200)
        user.call(f"DELETE {other}", 204)
        user.call(f"DELETE {user.new_order()}", 204)
        for _ in range(2):
            user.call(f"POST {order}remind/", 204)


def illegal(url, blocks):
    ann, bob = User(url).with_token(), User(url).with_cookie()
    order = ann.new_order()
    assert bob.call(f"POST {order}pay/", 404)["detail"]
    bob.call(f"PATCH {order}", 404, json={"title": "Mine"})
    ann.call(f"POST {order}pay/", 200)
    for line in f"POST {order}pay/", f"POST {order}cancel/", f"DELETE {order}":
        assert ann.call(line, 409)["detail"]


def browse(url, blocks):
    """What clients do that the generated description does not foresee."""
    user = User(url).with_token()
    order = user.new_order()
    user.call(f"PUT {order}", 200, json=user.call(f"GET {order}", 200) | {"title": "Sent back"})
    user.call(f"GET {order[:-1]}.json", 200)
    user.call(f"PATCH {order[:-1]}.json", 200, json={"title": "With a suffix"})
    user.call(f"GET {order[:-1]}", 301)
    for path in "/orders/", order:
        user.call(f"GET {path}", 200)
        user.call(f"GET {path}", 200, headers={"Accept": "text/html,*/*;q=0.8"})
    for method in "GET", "DELETE":
        user.call(f"{method} /orders/99999/", 404)
        User(url).call(f"{method} {order}", 401)


def throttled(url, blocks):
    """By the limit of one action, and by that of the user, which probes spend too. No reply announces either."""
    user = User(url).with_cookie()
    order = user.new_order()
    for status in 204, 204, 429:
        user.call(f"POST {order}remind/", status)
    user.call(f"POST {order}pay/", 200)
    user = User(url).with_token()
    order = user.new_order()
    statuses = {user.send(f"PATCH {order}", json={"price": price}).status_code for price in range(160)}
    assert statuses == {200, 429}, statuses
    user.call(f"POST {order}pay/", 429)


def pay_pay_cancel(url, blocks):
    """All three at once, on one order after another. Returns the orders on which more than one was accepted."""
    damaged = []
    for _ in range(60):
        user = User(url).with_token()
        order = user.new_order()
        post = partial(requests.post, headers=user.session.headers, timeout=60)
        replies = side_by_side(*(partial(post, f"{url}{order}{action}/") for action in ("pay", "pay", "cancel")))
        if sum(reply.status_code == 200 for reply in replies) > 1:
            damaged.append(order.split("/")[2])
    return damaged


def varied(url, blocks):
    """Each kind of call with values of its own, and with reads."""
    user = User(url).with_token() if maybe() else User(url).with_cookie()
    for ending in None, "cancel", "pay":
        order = user.new_order(json={"title": f"Lamp {new_name()}", "price": f"{some(900)}.50"})
        user.call(f"GET {order}", 200)
        user.call(f"PUT {order}", 200, json={"title": f"Desk {new_name()}", "price": str(some(900))})
        user.call(f"PATCH {order}", 200, json={"title": new_name()} if maybe() else {"price": some(900)})
        if ending:
            user.call(f"POST {order}{ending}/", 200)
        user.call(f"DELETE {order}", 409 if ending == "pay" else 204)
    user.call(f"POST {order}{'pay' if maybe() else 'cancel'}/", 409)
    user.call(f"POST {user.new_order()}remind/", 204)
    user.call("GET /orders/", 200)


play_on_request({story.__name__: story for story in (legal, illegal, browse, throttled, pay_pay_cancel, varied)})
