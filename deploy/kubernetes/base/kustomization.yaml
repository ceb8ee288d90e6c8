apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization

resources:
  - deployment.yaml
  - service.yaml
  - pod-monitor.yaml
  - prometheus-rule.yaml

# kube-prometheus-stack reads only the monitors and rules that have the name of its Helm release in this label.
labels:
  - pairs: {release: kube-prometheus-stack}
configMapGenerator:
  - name: contracts
    files: [orders.yaml]
    options:
      disableNameSuffixHash: true  # the monitor reloads a changed contract, so the pods need not restart

# Point these at your service's image, and at where you pushed the monitor's.
images:
  - {name: orders, newTag: "1.0"}
  - {name: contract-monitor, newTag: 0.1.0}
