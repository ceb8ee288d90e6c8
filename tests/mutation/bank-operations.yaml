# contracts/account.yaml as plain operations. No GET shows the balance, and only a machine can remember it.
format: 1
name: account

operations:
  - name: open
    request: POST /accounts
    ensures: has(response.body.id)

  - name: deposit
    request: POST /accounts/{id}/deposits
    requires: {check: request.body.amount > 0, otherwise: 422}
    ensures: response.body.balance >= request.body.amount

  - name: withdraw
    request: POST /accounts/{id}/withdrawals
    requires: {check: request.body.amount > 0, otherwise: 422}
    ensures: response.body.balance >= 0

  - name: close
    request: DELETE /accounts/{id}
    ensures: response.body.payout >= 0
