apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: contract-store
spec:
  serviceName: contract-store
  selector:
    matchLabels: {app.kubernetes.io/name: contract-store}
  template:
    metadata:
      labels: {app.kubernetes.io/name: contract-store}
    spec:
      securityContext: {runAsNonRoot: true, runAsUser: 999, fsGroup: 999, seccompProfile: {type: RuntimeDefault}}
      containers:
        - name: redis
          image: redis:7.4-alpine
          args: [--appendonly, "yes", --maxmemory, 384mb, --maxmemory-policy, noeviction]
          ports:
            - containerPort: 6379
          readinessProbe:
            exec: {command: [redis-cli, ping]}
          resources:
            requests: {cpu: 100m, memory: 256Mi}
            limits: {memory: 768Mi}
          securityContext:
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: data, mountPath: /data}
  volumeClaimTemplates:
    - metadata: {name: data}
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 2Gi}
---
apiVersion: v1
kind: Service
metadata:
  name: contract-store
spec:
  selector: {app.kubernetes.io/name: contract-store}
  ports:
    - port: 6379
---
# Redis has no password here, so only monitors may reach it.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: contract-store
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/name: contract-store}
  ingress:
    - from:
        - podSelector:
            matchLabels: {contract-monitor: enabled}
      ports:
        - port: 6379
