apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: nats
  labels: &labels {app.kubernetes.io/name: nats}
spec:
  serviceName: nats
  replicas: 3
  # No node is ready until a second one is there.
  podManagementPolicy: Parallel
  # The volumes have the log, so they outlast the StatefulSet.
  persistentVolumeClaimRetentionPolicy: {whenDeleted: Retain, whenScaled: Retain}
  selector:
    matchLabels: *labels
  template:
    metadata:
      labels: *labels
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: 60
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        fsGroup: 65532
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - topologyKey: topology.kubernetes.io/zone
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: *labels
      containers:
        - name: nats
          image: nats:2.15.3-alpine
          command: [nats-server]
          args: [--config, /etc/nats/nats.conf]
          env:
            - name: POD_NAME
              valueFrom:
                fieldRef: {fieldPath: metadata.name}
            - name: SERVICES
              valueFrom:
                secretKeyRef: {name: ledgerhook-nats, key: password}
            - name: ROUTE
              valueFrom:
                secretKeyRef: {name: nats-passwords, key: route}
            - name: PUBLISHER_DEFAULT
              valueFrom:
                secretKeyRef: {name: nats-passwords, key: publisher-default}
            # NATS parses a variable's value, so a password that starts with a digit needs quotes.
            - {name: SERVICES_PASSWORD, value: '"$(SERVICES)"'}
            - {name: ROUTE_PASSWORD, value: '"$(ROUTE)"'}
            - {name: PUBLISHER_DEFAULT_PASSWORD, value: '"$(PUBLISHER_DEFAULT)"'}
            - {name: ADVERTISE, value: '"$(POD_NAME).nats:6222"'}
            - name: ROUTES
              value: '["nats://route:$(ROUTE)@nats-0.nats:6222", "nats://route:$(ROUTE)@nats-1.nats:6222", "nats://route:$(ROUTE)@nats-2.nats:6222"]'
            # docs/sizing.md explains these sizes, the memory's and the volume's, and how to change them together.
            - {name: SERVER_LIMIT, value: 650GiB}
            - {name: ACCOUNT_LIMIT, value: 1950GiB}
            - {name: GOMEMLIMIT, value: 3GiB}
          ports:
            - {name: client, containerPort: 4222}
            - {name: cluster, containerPort: 6222}
            - {name: monitor, containerPort: 8222}
          # It passes once the node's streams have caught up, so a rollout waits for that.
          startupProbe:
            httpGet: {path: /healthz, port: monitor}
            periodSeconds: 5
            timeoutSeconds: 5
            failureThreshold: 360
          readinessProbe:
            httpGet: {path: "/healthz?js-server-only=true", port: monitor}
            timeoutSeconds: 5
          # After an I/O error, a node goes on serving consumers from a stream that it no longer writes. Only the full
          # check shows that, and only a restart ends it.
          livenessProbe:
            httpGet: {path: /healthz, port: monitor}
            timeoutSeconds: 5
            failureThreshold: 6
          lifecycle:
            preStop:
              exec:
                command: [sh, -c, "kill -USR2 1; sleep 40"]
          resources:
            requests: {cpu: 500m, memory: 2Gi}
            limits: {memory: 4Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: config, mountPath: /etc/nats, readOnly: true}
            - {name: data, mountPath: /var/lib/nats}
      volumes:
        - name: config
          configMap: {name: nats}
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          # This cannot be changed in place: see docs/sizing.md.
          requests: {storage: 660Gi}
---
apiVersion: v1
kind: Service
metadata:
  name: nats
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: {app.kubernetes.io/name: nats}
  ports:
    - {name: client, port: 4222, targetPort: client}
    - {name: cluster, port: 6222, targetPort: cluster}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: nats
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app.kubernetes.io/name: nats}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: nats
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/name: nats}
  policyTypes: [Ingress, Egress]
  ingress:
    - ports: [{port: 4222}]
      from:
        - podSelector:
            matchLabels: {app.kubernetes.io/name: ledgerhook}
        - namespaceSelector: {}
          podSelector:
            matchLabels: {ledgerhook-publisher: "true"}
    - ports: [{port: 6222}]
      from:
        - podSelector:
            matchLabels: {app.kubernetes.io/name: nats}
    - ports: [{port: 8222}]
      from:
        - podSelector:
            matchLabels: {app.kubernetes.io/name: ledgerhook, app.kubernetes.io/component: api}
  egress:
    - ports: [{port: 53, protocol: UDP}, {port: 53, protocol: TCP}]
    - ports: [{port: 6222}]
      to:
        - podSelector:
            matchLabels: {app.kubernetes.io/name: nats}
---
# The api pods read each node's storage and memory, to forecast when they will be full.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: ledgerhook-nats-monitoring
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/name: ledgerhook, app.kubernetes.io/component: api}
  policyTypes: [Egress]
  egress:
    - ports: [{port: 8222}]
      to:
        - podSelector:
            matchLabels: {app.kubernetes.io/name: nats}
