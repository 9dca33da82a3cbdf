namespace: ledgerhook-dev
resources: [../dev-backup]
components: [../../../k8s/components/nats-tls]
patches:
  - target: {kind: Deployment}
    patch: '[{"op": "add", "path": "/spec/replicas", "value": 1}]'
