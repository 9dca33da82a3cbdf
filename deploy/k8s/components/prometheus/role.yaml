# Lets Prometheus find the pods to scrape. kube-prometheus gives it that right only in default, kube-system and its own namespace.
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: ledgerhook-prometheus
rules:
  - apiGroups: [""]
    resources: [pods]
    verbs: [get, list, watch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: ledgerhook-prometheus
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: ledgerhook-prometheus}
subjects:
  - {kind: ServiceAccount, name: prometheus-k8s, namespace: monitoring}
