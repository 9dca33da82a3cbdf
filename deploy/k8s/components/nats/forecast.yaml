# What the api pods need to forecast the nodes' storage and memory. The sizes must be those in nats.yaml.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: ledgerhook-api
spec:
  template:
    spec:
      containers:
        - name: ledgerhook
          env:
            - {name: LEDGERHOOK_NATS_MONITOR_URL, value: "http://nats-0.nats:8222,http://nats-1.nats:8222,http://nats-2.nats:8222"}
            - {name: LEDGERHOOK_NATS_VOLUME_SIZE, value: 660GiB}
            - {name: LEDGERHOOK_NATS_MEMORY_SIZE, value: 4GiB}
