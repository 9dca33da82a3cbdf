# Create claim.yaml first. docs/deployment.md has the command, and says how to restore from that volume.
apiVersion: batch/v1
kind: CronJob
metadata:
  name: ledgerhook-backup
spec:
  schedule: "17 2 * * *"
  timeZone: Etc/UTC
  concurrencyPolicy: Forbid
  startingDeadlineSeconds: 21600
  failedJobsHistoryLimit: 3
  jobTemplate:
    spec:
      backoffLimit: 1
      # A backup that hangs would otherwise keep every later one from starting. A month of 100 events a second takes hours.
      activeDeadlineSeconds: 72000
      template:
        metadata:
          # The network policies let a pod with this name reach NATS.
          labels: {app.kubernetes.io/name: ledgerhook, app.kubernetes.io/component: backup}
        # The base's every-pod.yaml does not reach a component, so its settings are repeated here.
        spec:
          restartPolicy: Never
          automountServiceAccountToken: false
          enableServiceLinks: false
          securityContext:
            runAsNonRoot: true
            runAsUser: 65532
            runAsGroup: 65532
            fsGroup: 65532
            fsGroupChangePolicy: OnRootMismatch
            seccompProfile: {type: RuntimeDefault}
          containers:
            - name: ledgerhook
              image: ledgerhook
              args: [backup, --keep, "7", /backups]
              envFrom:
                - configMapRef: {name: ledgerhook}
              env:
                - name: LEDGERHOOK_NATS_PASSWORD
                  valueFrom:
                    secretKeyRef: {name: ledgerhook-nats, key: password}
                - {name: GOMEMLIMIT, value: 400MiB}
              resources:
                requests: {cpu: 100m, memory: 128Mi}
                limits: {memory: 512Mi}
              securityContext:
                allowPrivilegeEscalation: false
                readOnlyRootFilesystem: true
                capabilities: {drop: [ALL]}
              volumeMounts:
                - {name: backups, mountPath: /backups}
          volumes:
            - name: backups
              persistentVolumeClaim: {claimName: ledgerhook-backups}
