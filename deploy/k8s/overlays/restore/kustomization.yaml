# The overlay prod with only NATS running, because a restore needs a NATS in which nothing has created the streams.
# Applying prod again undoes all of this. docs/deployment.md has the steps.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - ../prod
components:
  - ../../components/only-nats
