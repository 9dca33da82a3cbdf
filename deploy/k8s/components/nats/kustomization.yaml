apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component
resources:
  - nats.yaml
patches:
  - path: forecast.yaml
configMapGenerator:
  - name: nats
    files: [nats.conf, accounts.conf, client-tls.conf, route-tls.conf]
