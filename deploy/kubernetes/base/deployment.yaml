apiVersion: apps/v1
kind: Deployment
metadata:
  name: orders
spec:
  # Monitors that share no store must not run side by side. For replicas and rolling updates, use ../redis.
  replicas: 1
  strategy: {type: Recreate}
  selector:
    matchLabels: {app.kubernetes.io/name: orders}
  template:
    metadata:
      labels:
        app.kubernetes.io/name: orders
        contract-monitor: enabled
    spec:
      terminationGracePeriodSeconds: 45
      securityContext:
        fsGroup: 10001  # lets the monitor write to a volume claim
      initContainers:
        # A native sidecar: it starts before the service and stops after it.
        - name: contract-monitor
          image: contract-monitor
          restartPolicy: Always
          args: [run, /contracts/orders.yaml]
          env:
            - {name: CONTRACT_MONITOR_UPSTREAM, value: "http://127.0.0.1:8000"}
            - {name: CONTRACT_MONITOR_MODE, value: flag}
            - {name: CONTRACT_MONITOR_STORE, value: /data/store.db}
            - name: CONTRACT_MONITOR_ADMIN_TOKEN
              valueFrom:
                secretKeyRef: {name: contract-monitor, key: admin-token}
          ports:
            - {name: http, containerPort: 8080}
            - {name: contract-admin, containerPort: 9464}
          startupProbe:
            httpGet: {path: /readyz, port: 9464}
            periodSeconds: 1
            failureThreshold: 60
          readinessProbe:
            httpGet: {path: /readyz, port: 9464}
            periodSeconds: 5
            timeoutSeconds: 3
          livenessProbe:
            httpGet: {path: /healthz, port: 9464}
            periodSeconds: 10
            timeoutSeconds: 5
          resources:
            requests: {cpu: 100m, memory: 128Mi}
            limits: {cpu: "1", memory: 256Mi}
          securityContext:
            runAsNonRoot: true
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
            seccompProfile: {type: RuntimeDefault}
          volumeMounts:
            - {name: contracts, mountPath: /contracts, readOnly: true}  # not by subPath, which never updates
            - {name: store, mountPath: /data}
      containers:
        - name: orders
          image: orders
          ports:
            - containerPort: 8000
          readinessProbe:
            tcpSocket: {port: 8000}
          lifecycle:
            preStop:
              sleep: {seconds: 10}  # traffic must stop, and its checks end, while the service still answers
      volumes:
        - name: contracts
          configMap: {name: contracts}
        - name: store
          emptyDir: {}  # outlasts a restart of the container; use a volume claim to outlast the pod
