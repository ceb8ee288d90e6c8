import contextlib

import stripe
from stories import maybe, new_name, play_on_request, refused, some

GOOD, DECLINED, NEEDS_3DS = "4242424242424242", "4000000000000341", "4000000000003220"


def connect(url):
    return stripe.StripeClient("sk_test_12345", base_addresses={"api": url}, max_network_retries=2).v1


def new_intent(api, number=GOOD, **params):
    card = {"number": number, "exp_month": 12, "exp_year": 2040, "cvc": "123"}
    method = api.payment_methods.create({"type": "card", "card": card})
    return api.payment_intents.create({"amount": 1000, "currency": "eur", "payment_method": method.id, **params}).id


def life_cycle(url, blocks):
    api = connect(url)
    intents = api.payment_intents
    paid = new_intent(api, metadata={"order": "7"})
    intents.update(paid, {"metadata": {"tier": "gold", "order": "8"}})
    assert intents.confirm(paid).status == "succeeded"
    for amount in 300, 700:
        api.refunds.create({"payment_intent": paid, "amount": amount})
    api.refunds.create({"payment_intent": new_intent(api, confirm=True)})
    held = new_intent(api, capture_method="manual")
    assert intents.confirm(held).status == "requires_capture"
    intents.capture(held, {"amount_to_capture": 600})
    intents.cancel(intents.create({"amount": 5, "currency": "usd"}).id)


def legal(url, blocks):
    """The life cycle, and then the service's test cards, of which the contract knows nothing."""
    life_cycle(url, blocks)
    api = connect(url)
    intents = api.payment_intents
    declined = new_intent(api, DECLINED)
    with refused(stripe.CardError):
        intents.confirm(declined)
    intents.cancel(declined)
    with refused(stripe.CardError):
        new_intent(api, DECLINED, confirm=True)
    challenged = new_intent(api, NEEDS_3DS)
    assert intents.confirm(challenged).status == "requires_action"
    intents.cancel(challenged)


def illegal(url, blocks):
    api = connect(url)
    paid = new_intent(api, confirm=True)
    for call in api.payment_intents.confirm, api.payment_intents.cancel, api.payment_intents.capture:
        with refused(stripe.StripeError) as caught:
            call(paid)
        assert not blocks or (caught.error.http_status, caught.error.error.code) == (409, "precondition")


def refund_too_much(url, blocks):
    api = connect(url)
    refund = {"payment_intent": new_intent(api, confirm=True), "amount": 1001}
    if blocks:
        with refused(stripe.StripeError):
            api.refunds.create(refund)
    else:
        api.refunds.create(refund)


def repeat_a_key(url, blocks):
    api = connect(url)
    refund, key = {"payment_intent": new_intent(api, confirm=True), "amount": 100}, new_name()
    for _ in range(2):
        api.refunds.create(refund, {"idempotency_key": key})


def varied(url, blocks):
    """Each kind of call with values of its own, and with reads. Now and then a card is declined, or asks for more."""
    api = connect(url)
    intents = api.payment_intents
    paid = new_intent(api, amount=100 + some(5000))
    api.payment_methods.retrieve(intents.retrieve(paid).payment_method)
    intents.update(paid, {"metadata": {"order": str(some(10**6))}})
    intents.confirm(paid)
    api.refunds.retrieve(api.refunds.create({"payment_intent": paid, "amount": some(100)}).id)
    new_intent(api, amount=100 + some(5000), confirm=True)
    held = new_intent(api, amount=100 + some(5000), capture_method="manual")
    intents.confirm(held)
    intents.capture(held)
    intents.cancel(intents.create({"amount": some(5000), "currency": "usd"}).id)
    unlucky = new_intent(api, DECLINED if maybe() else NEEDS_3DS)
    with contextlib.suppress(stripe.CardError):
        intents.confirm(unlucky)
    intents.cancel(unlucky)
    with refused(stripe.StripeError):
        (intents.confirm if maybe() else intents.cancel)(paid)


play_on_request(
    {story.__name__: story for story in (life_cycle, legal, illegal, refund_too_much, repeat_a_key, varied)}
)
