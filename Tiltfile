# `tilt up` runs the dev overlay on a local cluster, and rebuilds when the source changes.

docker_build(
    "ledgerhook",
    ".",
    dockerfile = "deploy/Dockerfile",
    only = ["go.mod", "go.sum", "Makefile", "cmd", "internal", "pkg", "services", "streams"],
    ignore = ["**/*_test.go"],
)
k8s_yaml(kustomize("deploy/k8s/overlays/dev"))

k8s_resource("nats", port_forwards = ["4222:4222", "8222:8222"], labels = ["storage"])
k8s_resource("ledgerhook-streams", resource_deps = ["nats"], labels = ["storage"])
k8s_resource(
    "ledgerhook-api",
    port_forwards = ["8080:8080", "8081:8081"],
    links = ["http://localhost:8080/portal/sign-in"],
    labels = ["ledgerhook"],
)
k8s_resource("ledgerhook-global-webhook", labels = ["ledgerhook"])
k8s_resource("ledgerhook-transaction-hooks", labels = ["ledgerhook"])
k8s_resource("ledgerhook-endpoint-webhooks", labels = ["ledgerhook"])
k8s_resource("ledgerhook-balance-monitor", labels = ["ledgerhook"])
k8s_resource("ledgerhook-ledger-source", labels = ["ledgerhook"])
k8s_resource("receiver", labels = ["try"])

# Its button publishes the samples, which then show in the receiver's log.
local_resource(
    "publish-samples",
    cmd = "curl -fsS http://127.0.0.1:8080/v1/events -H 'Authorization: Bearer dev-master-key' --data-binary @deploy/sample-events.json",
    auto_init = False,
    trigger_mode = TRIGGER_MODE_MANUAL,
    resource_deps = ["ledgerhook-api"],
    labels = ["try"],
)
