# Create this once, with `kubectl create -f`. It is not part of the overlay, because deleting a namespace deletes
# the volumes and the secrets in it.
apiVersion: v1
kind: Namespace
metadata:
  name: ledgerhook
  labels: {pod-security.kubernetes.io/enforce: restricted}
  annotations:
    argocd.argoproj.io/sync-options: Prune=false,Delete=false
    kustomize.toolkit.fluxcd.io/prune: disabled
