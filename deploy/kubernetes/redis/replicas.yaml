apiVersion: apps/v1
kind: Deployment
metadata:
  name: orders
spec:
  replicas: 3
  strategy: {type: RollingUpdate}
  template:
    spec:
      initContainers:
        - name: contract-monitor
          env:
            - {name: CONTRACT_MONITOR_STORE, value: "redis://contract-store:6379/0"}
