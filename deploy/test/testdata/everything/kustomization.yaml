namespace: ledgerhook
resources: [../../../k8s/overlays/prod]
components:
  - ../../../k8s/components/backup
  - ../../../k8s/components/nats-tls
  - ../../../k8s/components/ingress
  - ../../../k8s/components/keda
  - ../../../k8s/components/prometheus
  - ../../../k8s/components/grafana
