apiVersion: apps/v1
kind: Deployment
metadata:
  name: ledgerhook-api
  labels: &labels {app.kubernetes.io/name: ledgerhook, app.kubernetes.io/component: api}
spec:
  # A new pod indexes the recent events, and meanwhile the next old one still responds.
  # Kubernetes refuses a minReadySeconds that is not below progressDeadlineSeconds, so raise the two together.
  minReadySeconds: 60
  progressDeadlineSeconds: 960
  selector:
    matchLabels: *labels
  template:
    metadata:
      labels: *labels
    spec:
      containers:
        - name: ledgerhook
          args: [serve, api]
          env:
            - name: LEDGERHOOK_API_KEY
              valueFrom:
                secretKeyRef: {name: ledgerhook-api, key: key}
            - name: LEDGERHOOK_BLNK_SECRET
              valueFrom:
                secretKeyRef: {name: ledgerhook-api, key: blnk-secret, optional: true}
            - name: LEDGERHOOK_ENCRYPTION_KEY
              valueFrom:
                secretKeyRef: {name: ledgerhook-encryption, key: key}
            - name: LEDGERHOOK_DECRYPTION_KEYS
              valueFrom:
                secretKeyRef: {name: ledgerhook-encryption, key: other-keys, optional: true}
            # Without this secret, and LEDGERHOOK_MAIL_FROM in the ConfigMap, no alerts are mailed.
            - name: LEDGERHOOK_SMTP_URL
              valueFrom:
                secretKeyRef: {name: ledgerhook-api, key: smtp-url, optional: true}
            - {name: LEDGERHOOK_HTTP_ADDR, value: "0.0.0.0:8080"}
            - {name: LEDGERHOOK_INDEX_DIR, value: /var/lib/ledgerhook}
            # The pod cannot see the sizeLimit of its volume.
            - {name: LEDGERHOOK_INDEX_VOLUME_SIZE, value: 30GiB}
          ports:
            - {name: http, containerPort: 8080}
          resources:
            requests: {ephemeral-storage: 30Gi}
          volumeMounts:
            - {name: index, mountPath: /var/lib/ledgerhook}
          lifecycle:
            # Lets the Service drop the pod before it stops listening.
            preStop:
              sleep: {seconds: 5}
      volumes:
        - name: index
          emptyDir: {sizeLimit: 30Gi}
---
apiVersion: v1
kind: Service
metadata:
  name: ledgerhook-api
spec:
  selector: {app.kubernetes.io/name: ledgerhook, app.kubernetes.io/component: api}
  ports:
    - {name: http, port: 8080, targetPort: http}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: ledgerhook-api
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: {app.kubernetes.io/name: ledgerhook, app.kubernetes.io/component: api}
