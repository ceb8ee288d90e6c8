# The life cycle of a PaymentIntent, with its charge and refunds, as localstripe serves it.
format: 1
name: stripe
base_path: /v1

requirements:
  life-cycle: A payment is confirmed once, and can be canceled only until it has succeeded.
  charged: A payment that succeeds has a charge for its amount.
  refunds: A refund is applied once, and no more is refunded than was charged.
  methods: A payment method that was saved can be read.
  metadata: Metadata is stored as it was sent.

resources:
  intent: /payment_intents/{id}
  charge: /charges/{intent.latest_charge.id}  # Stripe itself gives just the id, in `latest_charge`
  refund: /refunds/{refund_id}
  method: /payment_methods/{method_id}

refusal:
  headers:
    Stripe-Should-Retry: "false"  # or the client takes a 409 for a lock, and tries again
  body:
    error:
      type: invalid_request_error
      code: ${kind}
      message: ${detail}

machines:
  intent:
    states:
      new: intent.status == "requires_payment_method" and not has(intent.last_payment_error)
      ready: intent.status == "requires_confirmation"
      challenged: intent.status == "requires_action"
      authorized: intent.status == "requires_capture"
      declined: intent.status == "requires_payment_method" and has(intent.last_payment_error)
      succeeded: {invariant: intent.status == "succeeded", final: true}
      canceled: {invariant: intent.status == "canceled", final: true}
    always:
      check: not in_state(succeeded) or charge.amount == intent.amount
      requirement: charged
    transitions:
      - name: create
        trigger: POST /payment_intents
        when: request.body.confirm != true
        bind: {id: response.body.id}
        to: [new, ready]
        ensures: intent.amount == request.body.amount
        idempotency_key: request.headers["Idempotency-Key"]
        requirement: life-cycle
        example:
          - headers: &form {Content-Type: application/x-www-form-urlencoded}
            body: {amount: 1000, currency: eur, payment_method: pm_card_visa}
            reply:
              id: ${id}  # as text
              object: payment_intent
              status: '${has(request.body.payment_method) ? "requires_confirmation" : "requires_payment_method"}'
          - {headers: *form, body: {amount: 1000, currency: eur}}
          - {headers: *form, body: {amount: 1000, currency: eur, payment_method: pm_card_chargeCustomerFail}}
      - name: create_and_confirm
        trigger: POST /payment_intents
        when: request.body.confirm == true
        bind: {id: response.body.id}
        to: [succeeded, authorized, challenged]
        ensures: intent.amount == request.body.amount
        idempotency_key: request.headers["Idempotency-Key"]
        requirement: life-cycle
        example:
          - headers: *form
            body: {amount: 1000, currency: eur, payment_method: pm_card_visa}
            reply:
              id: ${id}  # as text
              object: payment_intent
              status: '${request.body.capture_method == "manual" ? "requires_capture" : "succeeded"}'
          - {headers: *form, body: {amount: 1000, currency: eur, payment_method: pm_card_visa, capture_method: manual}}
          - {headers: *form, body: {amount: 1000, currency: eur, payment_method: "${method_id}"}}
      - name: confirm
        trigger: POST /payment_intents/{id}/confirm
        from: ready
        to: [succeeded, authorized, challenged]
        idempotency_key: request.headers["Idempotency-Key"]
        requirement: life-cycle
        example:
          reply:
            status: '${intent.capture_method == "manual" ? "requires_capture" : "succeeded"}'
      - name: confirm
        trigger: POST /payment_intents/{id}/confirm
        from: ready
        to: declined
        status: 402
        requirement: life-cycle
      - name: capture
        trigger: POST /payment_intents/{id}/capture
        from: authorized
        to: succeeded
        ensures: charge.captured
        idempotency_key: request.headers["Idempotency-Key"]
        requirement: charged
      - name: cancel
        trigger: POST /payment_intents/{id}/cancel
        from: [new, ready, challenged, authorized, declined]
        to: canceled
        idempotency_key: request.headers["Idempotency-Key"]
        requirement: life-cycle

  refund:
    states:
      made: {invariant: exists(refund), final: true}
    transitions:
      - name: refund
        trigger: POST /refunds
        when: has(request.body.payment_intent)
        bind:
          id: request.body.payment_intent
          refund_id: response.body.id
        to: made
        guard:
          - in_state(succeeded)
          - charge.amount_refunded + default(request.body.amount, 1) <= charge.amount
        ensures: charge.amount_refunded == old(charge.amount_refunded) + refund.amount
        idempotency_key: request.headers["Idempotency-Key"]
        requirement: refunds
        example:
          headers: *form
          body: {amount: 300}
          reply:
            id: ${refund_id}
            object: refund
            amount: "${has(request.body.amount) ? int(request.body.amount) : charge.amount - charge.amount_refunded}"

operations:
  - name: save_method
    request: POST /payment_methods
    bind: {method_id: response.body.id}
    ensures: exists(method)
    requirement: methods
    example:
      headers: *form
      body:
        type: card
        card: {number: "4000000000003220", exp_month: 12, exp_year: 2040, cvc: "123"}  # it asks for 3D Secure
      reply: {id: "${method_id}", object: payment_method}
  - name: update
    request: POST /payment_intents/{id}
    when: has(request.body.metadata)
    ensures: request.body.metadata.all(key, default(intent.metadata[key], "") == request.body.metadata[key])
    requirement: metadata
    example:
      headers: *form
      body: {metadata: {order: "17"}}
