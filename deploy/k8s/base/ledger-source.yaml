apiVersion: apps/v1
kind: Deployment
metadata:
  name: ledgerhook-ledger-source
  labels: &labels {app.kubernetes.io/name: ledgerhook, app.kubernetes.io/component: ledger-source}
spec:
  selector:
    matchLabels: *labels
  template:
    metadata:
      labels: *labels
    spec:
      containers:
        - name: ledgerhook
          args: [serve, ledger-source]
          env:
            # Without the secret, the service is ready and does nothing.
            - name: LEDGERHOOK_BLNK_DATABASE_URL
              valueFrom:
                secretKeyRef: {name: ledgerhook-databases, key: blnk-url, optional: true}
            - name: LEDGERHOOK_OUTBOX_DATABASE_URL
              valueFrom:
                secretKeyRef: {name: ledgerhook-databases, key: outbox-url, optional: true}
            # A database transaction that changes too many balances for memory is kept here.
            - {name: TMPDIR, value: /tmp}
          volumeMounts:
            - {name: tmp, mountPath: /tmp}
      volumes:
        - name: tmp
          emptyDir: {sizeLimit: 2Gi}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: ledgerhook-ledger-source
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: {app.kubernetes.io/name: ledgerhook, app.kubernetes.io/component: ledger-source}
