# For a cluster on your own machine. Its secrets are public.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: ledgerhook-dev
resources:
  - namespace.yaml
  - ../../base
  - receiver.yaml
components:
  - ../../components/nats
configMapGenerator:
  - name: ledgerhook
    behavior: merge
    literals:
      - LEDGERHOOK_WEBHOOK_URL=http://receiver:9000/global
      - LEDGERHOOK_RETRY_SCHEDULE=1s,2s,3s,5s,5s,5s,10s,10s,30s,5m
      - LEDGERHOOK_ALLOW_HTTP=true
      - LEDGERHOOK_ALLOW_NETWORKS=10.0.0.0/8
secretGenerator:
  - {name: ledgerhook-api, literals: [key=dev-master-key]}
  - {name: ledgerhook-signing, literals: [secret=dev-signing-secret]}
  - {name: ledgerhook-encryption, literals: [key=ZGV2ZWxvcG1lbnQgb25seSwgbm90IGEgc2VjcmV0ISE=]}
  - {name: ledgerhook-nats, literals: [password=dev-services]}
  - {name: nats-passwords, literals: [route=dev-route, publisher-default=dev-publisher]}
patches:
  - target: {kind: StatefulSet, name: nats}
    patch: |-
      - {op: replace, path: /spec/template/spec/containers/0/resources/requests, value: {cpu: 50m, memory: 128Mi}}
      - {op: replace, path: /spec/volumeClaimTemplates/0/spec/resources/requests/storage, value: 5Gi}
  - target: {kind: Deployment}
    patch: |-
      - {op: replace, path: /spec/template/spec/containers/0/resources/requests, value: {cpu: 10m, memory: 32Mi}}
  # The volume above is smaller than in any row of docs/sizing.md, and the forecast must know that.
  - patch: |-
      apiVersion: apps/v1
      kind: Deployment
      metadata: {name: ledgerhook-api}
      spec:
        template:
          spec:
            containers:
              - name: ledgerhook
                env:
                  - {name: LEDGERHOOK_NATS_VOLUME_SIZE, value: 5GiB}
  # Lets tenants' endpoints reach a receiver in the cluster.
  - target: {kind: NetworkPolicy, name: ledgerhook-tenants-receivers}
    patch: '[{"op": "replace", "path": "/spec/egress", "value": [{}]}]'
