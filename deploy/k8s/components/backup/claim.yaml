# Create this once, with `kubectl create -f`. It is not part of the component, so that `kubectl delete -k` leaves the backups.
# Give it a storage class that does not share disks with NATS, and that keeps a volume whose claim is deleted.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: ledgerhook-backups
spec:
  accessModes: [ReadWriteOnce]
  resources:
    requests: {storage: 1200Gi}
