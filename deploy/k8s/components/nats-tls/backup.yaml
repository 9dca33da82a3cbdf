# The same as clients.yaml, for the pod of a CronJob.
apiVersion: batch/v1
kind: CronJob
metadata:
  name: ledgerhook-backup
spec:
  jobTemplate:
    spec:
      template:
        spec:
          containers:
            - name: ledgerhook
              env:
                - {name: LEDGERHOOK_NATS_CA, value: /etc/tls/nats/ca.crt}
              volumeMounts:
                - {name: nats-ca, mountPath: /etc/tls/nats, readOnly: true}
          volumes:
            - name: nats-ca
              secret:
                secretName: nats-tls
                items: [{key: ca.crt, path: ca.crt}]
