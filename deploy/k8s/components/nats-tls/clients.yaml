# A client that is given a CA refuses a server without TLS. It gets only the CA's certificate, and not the nodes' key.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: any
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
