"""A service that keeps contracts/account.yaml, until it is given a fee or an overdraft."""

from aiohttp import web


class Bank:
    def __init__(self):
        self.balances, self.count = {}, 0
        self.fee = self.overdraft = 0

    def app(self):
        app = web.Application()
        app.add_routes([
            web.post("/accounts", self.open), web.delete("/accounts/{id}", self.close),
            web.post("/accounts/{id}/deposits", self.deposit), web.post("/accounts/{id}/withdrawals", self.withdraw),
        ])  # fmt: skip
        return app

    def find(self, request):
        if request.match_info["id"] not in self.balances:
            raise web.HTTPNotFound
        return request.match_info["id"]

    async def open(self, request):
        self.count += 1
        self.balances[str(self.count)] = 0
        return web.json_response({"id": str(self.count)}, status=201)

    async def deposit(self, request):
        key, amount = self.find(request), (await request.json())["amount"]
        if amount <= 0:
            raise web.HTTPUnprocessableEntity
        self.balances[key] += amount
        return web.json_response({"balance": self.balances[key]})

    async def withdraw(self, request):
        key, amount = self.find(request), (await request.json())["amount"]
        if amount <= 0 or amount > self.balances[key] + self.overdraft:
            raise web.HTTPUnprocessableEntity
        self.balances[key] -= amount + self.fee
        return web.json_response({"balance": self.balances[key]})

    async def close(self, request):
        return web.json_response({"payout": self.balances.pop(self.find(request))})
