# The hotel's kind of life cycle, in seconds in place of days, with every sort of move that a service makes by itself.
format: 1
name: shop
actors: {header: X-Role}
resources:
  order: /orders/{id}
  payment: /orders/{id}/payment
  receipt: /orders/{id}/receipt
  parcel: /orders/{id}/parcel
  cancel: /orders/{id}/cancel
machines:
  order:
    key: id
    always: {check: order.points >= 0, requirement: points}
    states:
      open:
        invariant: exists(order) and not exists(cancel)
        states:
          unpaid: {invariant: not exists(payment), since: order.unpaid_since}
          paying: exists(payment) and not exists(receipt)
          paid: exists(payment) and exists(receipt) and not exists(parcel)
          shipped: exists(payment) and exists(receipt) and exists(parcel)
      canceled: exists(order) and exists(cancel)
      gone: not exists(order)
    transitions:
      - name: create
        trigger: PUT /orders/{id}
        from: gone
        to: unpaid
        ensures: order.price == request.body.price
        within: &lag LAG
      - name: pay
        trigger: PUT /orders/{id}/payment
        from: unpaid
        to: paying
        actor: buyer
        guard: request.body.amount == order.price
        ensures: payment.amount == request.body.amount
        within: *lag
      - {name: settle, trigger: "PUT /orders/{id}/receipt", from: paying, to: paid, reentrant: true, within: *lag}
      - {name: cancel, trigger: "PUT /orders/{id}/cancel", from: [unpaid, paid], to: canceled, idempotent: true, within: *lag}
      - {name: purge, trigger: "DELETE /orders/{id}", from: canceled, to: gone, after: 2s, within: *lag}
      - {name: archive, trigger: "POST /orders/{id}/archive", from: shipped, to: gone, within: *lag}
      - name: reward
        trigger: POST /orders/{id}/points
        from: open
        to: open
        ensures: order.points == old(order.points) + 1
        within: *lag
      - {name: lapse, from: unpaid, to: canceled, after: 8s, deadline: 10s}
      - {name: drop, from: paying, to: unpaid, after: 3s, deadline: 6s}
      - {name: ship, from: paid, to: shipped}
