apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - api.yaml
  - global-webhook.yaml
  - transaction-hooks.yaml
  - endpoint-webhooks.yaml
  - balance-monitor.yaml
  - ledger-source.yaml
  - streams.yaml
  - network.yaml
patches:
  - path: every-pod.yaml
    target: {kind: Deployment|Job}
  - path: every-service.yaml
    target: {kind: Deployment}
  - path: every-worker.yaml
    target: {kind: Deployment, labelSelector: app.kubernetes.io/component!=api}
configMapGenerator:
  - name: ledgerhook
    literals:
      - LEDGERHOOK_NATS_URL=nats://nats-0.nats:4222,nats://nats-1.nats:4222,nats://nats-2.nats:4222
      - LEDGERHOOK_NATS_USER=ledgerhook
      - LEDGERHOOK_HEALTH_ADDR=0.0.0.0:8081
      # The services get these too, so the streams are the same whoever creates them.
      - LEDGERHOOK_REPLICAS=3
      - LEDGERHOOK_RETENTION=720h
      # Every size in these manifests is from the row of docs/sizing.md for 100 events a second.
      - LEDGERHOOK_MAX_BYTES=500GiB
