#!/bin/sh
# Applies an overlay to kubectl's current cluster, and exits with 0 only once NATS, the streams and every service are up to date.
#
# Usage: deploy/k8s/release.sh [OVERLAY]
# OVERLAY is overlays/prod by default. RELEASE_TIMEOUT is how many seconds each step may take, by default 1800.
set -eu

overlay=${1:-$(dirname "$0")/overlays/prod}
timeout=${RELEASE_TIMEOUT:-1800}
job=ledgerhook-streams
only_job=app.kubernetes.io/component=streams
all_but_job=app.kubernetes.io/component!=streams

fail() {
	echo "release.sh: $1" >&2
	exit 1
}

k() { kubectl --namespace "$namespace" "$@"; }

names_of() { echo "$objects" | awk -v kind="$1" '$1 == kind { print $2 }'; }

# wait_for_rollout KIND NAME SELECTOR shows the selected pods and their logs if the rollout fails.
wait_for_rollout() {
	if ! k rollout status "$1/$2" --timeout "${timeout}s"; then
		k get pods --selector "$3" >&2 || true
		k logs --selector "$3" --prefix --tail 20 --ignore-errors >&2 || true
		fail "$2 did not roll out; fix the cause and run this again"
	fi
}

# `kubectl wait` can wait for only one condition, so it would sit out its timeout after the Job had failed.
job_succeeds() {
	deadline=$(($(date +%s) + timeout))
	while [ "$(date +%s)" -le "$deadline" ]; do
		case $(k get job "$job" --output 'jsonpath={.status.conditions[?(@.status=="True")].type}') in
		*Complete*) return 0 ;;
		*Failed*) return 1 ;;
		esac
		sleep 1
	done
	return 1
}

case $timeout in
0* | *[!0-9]*) fail "RELEASE_TIMEOUT is \"$timeout\", and must be a number of seconds, such as 3600" ;;
esac
objects=$(kubectl create --kustomize "$overlay" --dry-run=client --output 'jsonpath={.kind} {.metadata.name} {.metadata.namespace}{"\n"}')
namespace=$(echo "$objects" | awk -v job="$job" '$1 == "Job" && $2 == job { print $3 }')
[ -n "$namespace" ] || fail "$overlay has no Job $job; apply the overlay restore with kubectl apply -k"

# kubectl applies the other objects even when one is refused, which would leave half a release.
k apply --kustomize "$overlay" --selector "$all_but_job" --dry-run=server >/dev/null ||
	fail "Kubernetes refuses the overlay, so nothing was changed; if the size of the NATS volumes differs, see docs/sizing.md"

# A Job cannot be changed, so the last one is replaced.
k delete job "$job" --ignore-not-found --cascade=foreground --timeout "${timeout}s"
k apply --kustomize "$overlay" --selector "$all_but_job"
for name in $(names_of StatefulSet); do
	wait_for_rollout statefulset "$name" "app.kubernetes.io/name=$name"
done

# The Job comes after NATS, which refuses a larger log until its nodes have restarted with their larger limits.
k apply --kustomize "$overlay" --selector "$only_job"
if ! job_succeeds; then
	k logs --selector "$only_job" --prefix --tail 20 --ignore-errors >&2 || true
	fail "the Job $job did not succeed, so the streams may not match the overlay; fix the cause and run this again"
fi
streams=$(k logs --selector "$only_job" --tail -1 --ignore-errors)

for name in $(names_of Deployment); do
	wait_for_rollout deployment "$name" "app.kubernetes.io/component=${name#ledgerhook-}"
done

# The Job's output comes last, so that a warning in it does not scroll away.
printf '%s\n' "$streams"
echo "Every service has rolled out."
# An old pod may still be stopping, so the command runs in the newest.
newest=$(k get pods --selector app.kubernetes.io/component=api --sort-by .metadata.creationTimestamp --output name | tail -n 1)
k exec "$newest" -- /ledgerhook status || fail "the release is complete, but ledgerhook status has failed or reports a problem"
