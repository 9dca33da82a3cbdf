# An example: put your own host in both places, and name your controller's class unless the cluster has a default.
apiVersion: networking.k8s.io/v1
kind: Ingress
metadata:
  name: ledgerhook
  # Each controller reads only its own annotations. Give any other controller the same three values.
  annotations:
    # A batch of events can be 8 MiB.
    nginx.ingress.kubernetes.io/proxy-body-size: 8m
    # An audit reads the log before it responds, and the command waits for up to an hour.
    nginx.ingress.kubernetes.io/proxy-read-timeout: "3600"
    alb.ingress.kubernetes.io/healthcheck-path: /readyz
spec:
  # ingressClassName: nginx
  tls:
    - hosts: [webhooks.example.com]
      secretName: ledgerhook-ingress-tls
  rules:
    - host: webhooks.example.com
      http:
        paths:
          - path: /
            pathType: Prefix
            backend:
              service:
                name: ledgerhook-api
                port: {name: http}
