route:
  receiver: on-call
  group_by: [alertname, contract, requirement]
  group_wait: 5s

# Without an integration, alerts show in Alertmanager's own page. Add yours here.
receivers:
  - name: on-call
