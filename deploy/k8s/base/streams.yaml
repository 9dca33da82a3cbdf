apiVersion: batch/v1
kind: Job
metadata:
  name: ledgerhook-streams
  # release.sh finds the Job by these labels, to run it once NATS has been rolled out.
  labels: &labels {app.kubernetes.io/name: ledgerhook, app.kubernetes.io/component: streams}
spec:
  # It fails until NATS has a quorum.
  backoffLimit: 8
  activeDeadlineSeconds: 900
  ttlSecondsAfterFinished: 3600
  template:
    metadata:
      labels: *labels
    spec:
      restartPolicy: Never
      containers:
        - name: ledgerhook
          # A change that would delete events, such as a shorter retention, is left for the operator to confirm.
          args: [streams, apply, --keep-data]
