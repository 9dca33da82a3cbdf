# Create the namespace and the secrets first, and apply this with ../../release.sh. docs/deployment.md has the commands.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: ledgerhook
resources:
  # Do not add namespace.yaml: `kubectl delete -k` would then delete the volumes and the encryption key.
  - ../../base
components:
  # For a cluster that you have already, leave this out and set LEDGERHOOK_NATS_URL.
  - ../../components/nats
  # - ../../components/backup
  # This one must come after nats and backup, whose pods it changes.
  # - ../../components/nats-tls
  # - ../../components/ingress
  # - ../../components/prometheus
  # - ../../components/grafana
  # - ../../components/keda
images:
  # Add newName and newTag, for where you have pushed it.
  - name: ledgerhook
configMapGenerator:
  - name: ledgerhook
    behavior: merge
    literals:
      - LEDGERHOOK_PUBLIC_URL=
      - LEDGERHOOK_WEBHOOK_URL=
      # The addresses of your ingress controller's pods.
      # - LEDGERHOOK_TRUSTED_PROXIES=10.0.0.0/8
      # These need the key smtp-url in the secret ledgerhook-api.
      # - LEDGERHOOK_MAIL_FROM=webhooks@example.com
      # - LEDGERHOOK_WEBHOOK_ALERT_EMAILS=oncall@example.com
      # The databases' URLs go in the secret ledgerhook-databases. These are the defaults of the other settings.
      # - LEDGERHOOK_BLNK_TENANT=default
      # - LEDGERHOOK_BLNK_SLOT=ledgerhook
      # - LEDGERHOOK_OUTBOX_TABLE=ledgerhook_outbox
patches:
  # Two copies on one machine are one copy.
  - patch: |-
      apiVersion: apps/v1
      kind: StatefulSet
      metadata:
        name: any
      spec:
        template:
          spec:
            affinity:
              podAntiAffinity:
                requiredDuringSchedulingIgnoredDuringExecution:
                  - topologyKey: kubernetes.io/hostname
                    labelSelector:
                      matchLabels: {app.kubernetes.io/name: nats}
    target: {kind: StatefulSet, name: nats}
