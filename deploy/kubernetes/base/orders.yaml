format: 1
name: orders

requirements:
  R1: Only an open order is canceled, and it then shows as canceled.

resources:
  order: /orders/{id}

operations:
  - name: cancel
    request: POST /orders/{id}/cancel
    requires: order.status == "open"
    ensures: order.status == "canceled"
    requirement: R1
