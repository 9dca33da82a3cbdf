# Every pod may be scraped from the namespace monitoring, and may reach DNS and NATS.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: ledgerhook
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/name: ledgerhook}
  policyTypes: [Ingress, Egress]
  ingress:
    - ports: [{port: 8081}]
      from:
        - namespaceSelector:
            matchLabels: {kubernetes.io/metadata.name: monitoring}
  egress:
    - ports: [{port: 53, protocol: UDP}, {port: 53, protocol: TCP}]
    - ports: [{port: 4222}]
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: ledgerhook-api
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/name: ledgerhook, app.kubernetes.io/component: api}
  policyTypes: [Ingress]
  ingress:
    - ports: [{port: 8080}]
---
# The api pods mail the alerts. The mail server may be inside the cluster or outside it, so only the ports are fixed.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: ledgerhook-mail
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/name: ledgerhook, app.kubernetes.io/component: api}
  policyTypes: [Egress]
  egress:
    - ports: [{port: 25}, {port: 465}, {port: 587}, {port: 2525}]
---
# These URLs are the operator's own, and are often inside the cluster.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: ledgerhook-own-receivers
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/name: ledgerhook}
    matchExpressions:
      - {key: app.kubernetes.io/component, operator: In, values: [global-webhook, transaction-hooks]}
  policyTypes: [Egress]
  egress:
    - {}
---
# A second line behind the sender's own check of tenants' URLs.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: ledgerhook-tenants-receivers
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/name: ledgerhook, app.kubernetes.io/component: endpoint-webhooks}
  policyTypes: [Egress]
  egress:
    - to:
        - ipBlock:
            cidr: 0.0.0.0/0
            except: [10.0.0.0/8, 100.64.0.0/10, 169.254.0.0/16, 172.16.0.0/12, 192.168.0.0/16]
        - ipBlock: {cidr: "2000::/3"}
---
# A ledger's PostgreSQL may be inside the cluster or outside it, so only the port is fixed.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: ledgerhook-databases
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/name: ledgerhook, app.kubernetes.io/component: ledger-source}
  policyTypes: [Egress]
  egress:
    - ports: [{port: 5432}]
