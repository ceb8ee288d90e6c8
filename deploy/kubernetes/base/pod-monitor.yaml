apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: contract-monitor
spec:
  jobLabel: app.kubernetes.io/name  # a job for each service, so that one monitor's absence shows
  selector:
    matchLabels: {contract-monitor: enabled}
  podMetricsEndpoints:
    - port: contract-admin
      interval: 15s
