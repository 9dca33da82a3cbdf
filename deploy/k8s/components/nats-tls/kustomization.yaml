# Encrypts the traffic to and between the NATS nodes. It needs the secret nats-tls, with the keys tls.crt, tls.key and ca.crt.
# List it after the components nats and backup.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component
configMapGenerator:
  - name: nats
    behavior: merge
    files: [client-tls.conf, route-tls.conf]
patches:
  - path: nodes.yaml
  - path: clients.yaml
    target: {kind: Deployment|Job, labelSelector: app.kubernetes.io/name=ledgerhook}
  - path: backup.yaml
    target: {kind: CronJob, name: ledgerhook-backup}
