apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: nats
spec:
  template:
    spec:
      containers:
        - name: nats
          volumeMounts:
            - {name: tls, mountPath: /etc/tls/nats, readOnly: true}
      volumes:
        - name: tls
          secret: {secretName: nats-tls}
