apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: contract-monitor
spec:
  selector:
    matchLabels: {contract-monitor: enabled}
  podMetricsEndpoints:
    - port: contract-admin
      interval: 15s
