# A stock ModelViewSet of Django REST Framework, with three actions. Each user sees only their own orders.
format: 1
name: django-orders

requirements:
  saved: An order holds what was sent, with its title trimmed.
  life-cycle: Only an open order is paid or canceled, and a paid one is never deleted.
  reminders: Each reminder is counted once.

resources:
  order: /orders/{id}/

refusal:
  body:
    detail: ${detail}

machines:
  order:
    states:
      open: order.status == "open"
      paid: {invariant: order.status == "paid", final: true}
      canceled: order.status == "canceled"
      deleted: {invariant: not exists(order), final: true}
    transitions:
      - name: create
        trigger: POST /orders/
        bind: {id: response.body.id}
        to: open
        ensures:
          - order.title == trim(request.body.title)
          - number(order.price) == number(request.body.price)
        requirement: saved
        example:
          body: {title: " A lamp ", price: "12.5"}
      - name: pay
        trigger: POST /orders/{id}/pay/
        from: open
        to: paid
        requirement: life-cycle
      - name: cancel
        trigger: POST /orders/{id}/cancel/
        from: open
        to: canceled
        requirement: life-cycle
      - name: delete
        trigger: DELETE /orders/{id}/
        from: [open, canceled]
        to: deleted
        requirement: life-cycle

operations:
  - name: replace
    request: PUT /orders/{id}/
    ensures:
      - order.title == trim(request.body.title)
      - number(order.price) == number(request.body.price)
    requirement: saved
    example:
      body: {title: Two lamps, price: 25}
  - name: edit
    request: PATCH /orders/{id}/
    ensures:
      - order.title == trim(default(request.body.title, old(order.title)))
      - number(order.price) == number(default(request.body.price, old(order.price)))
    requirement: saved
    example:
      body: {price: "9.99"}
  - name: remind
    request: POST /orders/{id}/remind/
    ensures: order.reminders == old(order.reminders) + 1
    requirement: reminders
