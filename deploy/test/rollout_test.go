package deploy_test

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
)

// A release is one run of release.sh against a stand-in for kubectl.
type release struct {
	output, calls string
	err           error
}

// runRelease takes variables for the script and for the stand-in, which testdata/bin/kubectl describes.
func runRelease(t *testing.T, m *manifests, variables ...string) release {
	t.Helper()
	var objects strings.Builder
	for _, d := range m.deployments {
		fmt.Fprintln(&objects, d.Kind, d.Name, d.Namespace)
	}
	for _, s := range m.statefulSets {
		fmt.Fprintln(&objects, s.Kind, s.Name, s.Namespace)
	}
	for _, j := range m.jobs {
		fmt.Fprintln(&objects, j.Kind, j.Name, j.Namespace)
	}
	bin, err := filepath.Abs("testdata/bin")
	require.NoError(t, err)
	calls := filepath.Join(t.TempDir(), "calls")
	require.NoError(t, os.WriteFile(calls, nil, 0o600))
	cmd := exec.CommandContext(t.Context(), root+"/deploy/k8s/release.sh", "overlay")
	cmd.Env = append([]string{
		"PATH=" + bin + ":" + os.Getenv("PATH"), "CALLS=" + calls, "OBJECTS=" + objects.String(), "FAIL=nothing", "JOB=SuccessCriteriaMet Complete",
	}, variables...)
	output, failure := cmd.CombinedOutput()
	called, err := os.ReadFile(calls)
	require.NoError(t, err)
	return release{output: string(output), calls: string(called), err: failure}
}

func TestAReleaseRunsTheJobAfterNATSAndShowsItsOutput(t *testing.T) {
	m := mustRender(t, prod)
	r := runRelease(t, m)
	require.NoError(t, r.err, r.output)
	assert.Regexp(t, `(?s)--dry-run=server.*delete job.*apply [^\n]*!=streams\n.*rollout status statefulset/nats.*apply [^\n]*component=streams\n.*get job`+
		`.*--namespace ledgerhook exec pod/new -- /ledgerhook status\n$`, r.calls)
	assert.Regexp(t, `the log of .*component=streams`, r.output)

	// The script finds the Job and each service's pods by this label.
	const component = "app.kubernetes.io/component"
	assert.Equal(t, "streams", m.jobs[0].Labels[component])
	for _, d := range m.deployments {
		selector := &metav1.LabelSelector{MatchLabels: map[string]string{component: strings.TrimPrefix(d.Name, "ledgerhook-")}}
		assert.Equal(t, []string{d.Name}, selected(t, m, selector))
	}

	m.statefulSets = nil
	r = runRelease(t, m)
	require.NoError(t, r.err, r.output)
	assert.NotContains(t, r.calls, "statefulset", "with a NATS of the operator's own")
}

func TestAReleaseFailsIfAnyRolloutOrTheJobDoes(t *testing.T) {
	m := mustRender(t, prod)
	causes := map[string]string{
		"JOB=FailureTarget Failed": "the Job ledgerhook-streams did not succeed", "FAIL=status statefulset/nats": "nats did not roll out",
		"FAIL=exec": "ledgerhook status has failed", "RELEASE_TIMEOUT=30m": "must be a number of seconds", "OBJECTS=": "has no Job",
	}
	for _, d := range m.deployments {
		causes["FAIL=status deployment/"+d.Name] = d.Name + " did not roll out"
	}
	for cause, message := range causes {
		r := runRelease(t, m, cause)
		require.Error(t, r.err, cause)
		assert.Contains(t, r.output, message)
	}
	require.Error(t, runRelease(t, m, "JOB=", "RELEASE_TIMEOUT=1").err, "a Job that never ends")
}

func TestAReleaseThatKubernetesRefusesChangesNothing(t *testing.T) {
	r := runRelease(t, mustRender(t, prod), "FAIL=--dry-run=server")
	require.Error(t, r.err)
	assert.Contains(t, r.output, "nothing was changed")
	for call := range strings.Lines(r.calls) {
		assert.Contains(t, call, "--dry-run")
	}
}
