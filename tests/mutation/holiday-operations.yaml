# contracts/holiday.yaml as plain operations, which cannot describe its timers.
format: 1
name: holiday

actors:
  header: X-Role

resources:
  booking: /holidays/{id}
  payment: /holidays/{id}/payment

operations:
  - name: book
    request: POST /holidays
    requires: request.body.days_ahead >= 0
    status: 201
    bind: {id: response.body.id}
    ensures:
      - booking.status == "unpaid" and not exists(payment)
      - booking.guest == request.body.guest and booking.days_ahead == request.body.days_ahead
      - booking.price > 0

  - name: pay
    request: PUT /holidays/{id}/payment
    actor: guest
    requires: booking.status == "unpaid" and request.body.amount == booking.price
    ensures: booking.status == "paying" and payment.state == "pending" and payment.amount == request.body.amount

  - name: settle
    request: PUT /holidays/{id}/payment/outcome
    actor: payments
    requires: booking.status == "paying" and request.body.accepted in [true, false]
    ensures:
      - request.body.accepted implies booking.status == "asking" and payment.state == "held"
      - request.body.accepted implies payment.amount == old(payment.amount)
      - not request.body.accepted implies booking.status == "unpaid" and not exists(payment)

  - name: confirm
    request: PUT /holidays/{id}/confirmation
    actor: hotel
    requires: booking.status in ["asking", "unconfirmed"]
    ensures: booking.status == "confirmed" and payment.state == "held"

  - name: turn_down
    request: DELETE /holidays/{id}/confirmation
    actor: hotel
    requires: booking.status == "asking"
    ensures: booking.status == "unconfirmed" and payment.state == "held"

  - name: cancel
    request: PUT /holidays/{id}/cancel
    actor: guest
    requires: booking.status in ["unpaid", "unconfirmed"] or booking.status == "confirmed" and booking.days_ahead >= 7
    ensures: booking.status == "canceled" and payment.state == old(payment.state)

  - name: refund
    request: PUT /holidays/{id}/refund
    actor: payments
    requires: booking.status == "canceled" and payment.state == "held"
    ensures: booking.status == "canceled" and payment.state == "refunded" and payment.refund == old(payment.amount)

  - name: check_in
    request: PUT /holidays/{id}/checkin
    actor: hotel
    requires: booking.status == "confirmed"
    ensures: booking.status == "checked_in" and payment.state == "released"

  - name: delete
    request: DELETE /holidays/{id}
    requires: booking.status in ["canceled", "checked_in"] and payment.state != "held"
    ensures: not exists(booking)
