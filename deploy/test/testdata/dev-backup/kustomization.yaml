namespace: ledgerhook-dev
resources: [../../../k8s/overlays/dev]
components: [../../../k8s/components/backup]
