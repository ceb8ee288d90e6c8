apiVersion: 1
providers:
  - name: contract-monitor
    folder: Contract monitor
    type: file
    options: {path: /dashboards}
