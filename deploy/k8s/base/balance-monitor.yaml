apiVersion: apps/v1
kind: Deployment
metadata:
  name: ledgerhook-balance-monitor
  labels: &labels {app.kubernetes.io/name: ledgerhook, app.kubernetes.io/component: balance-monitor}
spec:
  selector:
    matchLabels: *labels
  template:
    metadata:
      labels: *labels
    spec:
      containers:
        - name: ledgerhook
          args: [serve, balance-monitor]
          env:
            - {name: LEDGERHOOK_BALANCE_DIR, value: /var/lib/ledgerhook}
            - {name: LEDGERHOOK_BALANCE_VOLUME_SIZE, value: 6GiB}
          resources:
            requests: {ephemeral-storage: 6Gi}
          volumeMounts:
            - {name: balances, mountPath: /var/lib/ledgerhook}
      volumes:
        # The local index of transactions is a cache. A new pod builds it, and is not ready until then.
        - name: balances
          emptyDir: {sizeLimit: 6Gi}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: ledgerhook-balance-monitor
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: {app.kubernetes.io/name: ledgerhook, app.kubernetes.io/component: balance-monitor}
