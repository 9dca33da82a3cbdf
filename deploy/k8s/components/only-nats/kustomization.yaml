# Stops everything but NATS. The overlay restore uses it.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component
patches:
  - target: {kind: Deployment}
    patch: '[{"op": "add", "path": "/spec/replicas", "value": 0}]'
  - target: {kind: Job}
    patch: '{$patch: delete, apiVersion: batch/v1, kind: Job, metadata: {name: any}}'
  # The CronJob stays, because the restore runs in a copy of its pod.
  - target: {kind: CronJob}
    patch: '[{"op": "add", "path": "/spec/suspend", "value": true}]'
  # KEDA would otherwise start the senders again.
  - target: {kind: ScaledObject}
    patch: |-
      apiVersion: keda.sh/v1alpha1
      kind: ScaledObject
      metadata:
        name: any
        annotations: {autoscaling.keda.sh/paused-replicas: "0"}
