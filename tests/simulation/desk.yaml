# A ticket desk with the habits of real APIs.
name: desk
paths: exact
scope: {header: X-Tenant}
succeeds: response.body.ok != false
idempotency_key: request.headers["Idempotency-Key"]

resources:
  ticket: /tickets/get?id={id}
  seat: /seats/{ticket.seat}

machines:
  ticket:
    states:
      open: ticket.state == "open"
      closing: ticket.state == "closing"
      closed: ticket.state == "closed"
    transitions:
      - name: close
        trigger: POST /tickets?action=close&id={id}
        from: open
        to: closed
        status: 202
        within: JOB
      - {name: finish, trigger: "POST /tickets?action=finish&id={id}", from: closing, to: closed, within: LAG}

operations:
  - name: rename
    request: POST /tickets
    when: request.body.op == "rename" and request.body.dry_run != true
    bind: {id: request.body.id}
    ensures: ticket.title == lower(trim(request.body.title))
    may_refuse: 409
    within: LAG
  - name: charge
    request: POST /tickets
    when: request.body.op == "charge"
    bind: {id: request.body.id}
    requires: ticket.credit >= request.body.amount
    ensures: ticket.credit == old(ticket.credit) - request.body.amount
    within: LAG
  - name: book
    request: POST /seats/book
    requires: request.body.seats.all(n, not GET(/seats/{n}).body.taken)
    ensures: request.body.seats.all(n, GET(/seats/{n}).body.taken)
    within: LAG
  - name: vacate
    request: POST /tickets
    when: request.body.op == "vacate"
    bind: {id: request.body.id}
    ensures: not seat.taken
    within: LAG
  - {request: POST /reset, touches: ticket}
