apiVersion: v1
kind: Service
metadata:
  name: orders
spec:
  selector: {app.kubernetes.io/name: orders}
  ports:
    - {name: http, port: 80, targetPort: 8080}  # the monitor's port, not the service's
