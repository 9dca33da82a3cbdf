apiVersion: apps/v1
kind: Deployment
metadata:
  name: ledgerhook-transaction-hooks
  labels: &labels {app.kubernetes.io/name: ledgerhook, app.kubernetes.io/component: transaction-hooks}
spec:
  selector:
    matchLabels: *labels
  template:
    metadata:
      labels: *labels
    spec:
      containers:
        - name: ledgerhook
          args: [serve, transaction-hooks]
          env:
            - name: LEDGERHOOK_SIGNING_SECRET
              valueFrom:
                secretKeyRef: {name: ledgerhook-signing, key: secret}
            - name: LEDGERHOOK_ENCRYPTION_KEY
              valueFrom:
                secretKeyRef: {name: ledgerhook-encryption, key: key}
            - name: LEDGERHOOK_DECRYPTION_KEYS
              valueFrom:
                secretKeyRef: {name: ledgerhook-encryption, key: other-keys, optional: true}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: ledgerhook-transaction-hooks
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: {app.kubernetes.io/name: ledgerhook, app.kubernetes.io/component: transaction-hooks}
