package deploy_test

import (
	"os"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	appsv1 "k8s.io/api/apps/v1"
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
)

const restore = root + "/deploy/k8s/overlays/restore"

// `kubectl delete -k` deletes whatever the overlay renders.
func TestDeletingTheOverlayLeavesTheDataAndTheSecrets(t *testing.T) {
	for _, dir := range []string{prod, everything, restore} {
		m := mustRender(t, dir)
		assert.Empty(t, m.namespaces, dir)
		assert.Empty(t, m.claims, dir)
		assert.Empty(t, m.secrets, dir)
		assert.Equal(t, &appsv1.StatefulSetPersistentVolumeClaimRetentionPolicy{WhenDeleted: "Retain", WhenScaled: "Retain"},
			m.statefulSets[0].Spec.PersistentVolumeClaimRetentionPolicy, dir)
	}
	namespace := readObject[corev1.Namespace](t, "deploy/k8s/overlays/prod/namespace.yaml")
	assert.Equal(t, mustRender(t, prod).statefulSets[0].Namespace, namespace.Name)
	require.Len(t, namespace.Annotations, 2)
	for name, value := range namespace.Annotations {
		assert.Contains(t, readFile(t, "docs/deployment.md"), name+"="+value, "the upgrade must protect a namespace that exists already")
	}
	assert.Regexp(t, `kubectl annotate namespace (?:.*\\\n)*.*--field-manager=flux-client-side-apply`, readFile(t, "docs/deployment.md"),
		"Flux undoes what kubectl has written under its own name")
}

// Kubernetes refuses to change a selector, and a StatefulSet or a claim under another name would start with empty volumes.
func TestWhatCannotChangeIsAsInTheFirstRelease(t *testing.T) {
	m := mustRender(t, everything)
	selectors := map[string]string{}
	for _, d := range m.deployments {
		selectors[d.Namespace+"/"+d.Name] = metav1.FormatLabelSelector(d.Spec.Selector)
	}
	for _, name := range []string{"api", "global-webhook", "transaction-hooks", "endpoint-webhooks", "balance-monitor"} {
		assert.Equal(t, "app.kubernetes.io/component="+name+",app.kubernetes.io/name=ledgerhook", selectors["ledgerhook/ledgerhook-"+name])
	}
	nodes := m.statefulSets[0]
	assert.Equal(t, "ledgerhook/nats", nodes.Namespace+"/"+nodes.Name)
	assert.Equal(t, "app.kubernetes.io/name=nats", metav1.FormatLabelSelector(nodes.Spec.Selector))
	assert.Equal(t, "nats", nodes.Spec.ServiceName)
	assert.Equal(t, appsv1.ParallelPodManagement, nodes.Spec.PodManagementPolicy)
	require.Len(t, nodes.Spec.VolumeClaimTemplates, 1)
	assert.Equal(t, metav1.ObjectMeta{Name: "data"}, nodes.Spec.VolumeClaimTemplates[0].ObjectMeta)
}

func TestANewPodMustStayReadyAndItsRolloutHasTimeForThat(t *testing.T) {
	for _, d := range mustRender(t, prod).deployments {
		assert.GreaterOrEqual(t, d.Spec.MinReadySeconds, int32(15), d.Name)
		require.NotNil(t, d.Spec.ProgressDeadlineSeconds, d.Name)
		assert.Equal(t, d.Spec.MinReadySeconds+15*60, *d.Spec.ProgressDeadlineSeconds, "%s has 15 minutes to become ready", d.Name)
	}
}

func TestTheRestoreOverlayStartsOnlyNATS(t *testing.T) {
	for dir, source := range map[string]string{restore: prod, "testdata/restore": everything} {
		m, whole := mustRender(t, dir), mustRender(t, source)
		assert.Equal(t, whole.statefulSets, m.statefulSets)
		assert.Equal(t, whole.configMaps, m.configMaps)
		assert.Empty(t, m.jobs)
		require.Len(t, m.deployments, len(whole.deployments))
		for _, d := range m.deployments {
			assert.Equal(t, new(int32(0)), d.Spec.Replicas, d.Name)
		}
		require.Len(t, m.cronJobs, len(whole.cronJobs))
		for _, j := range m.cronJobs {
			assert.Equal(t, new(true), j.Spec.Suspend, j.Name)
		}
		for _, s := range m.scalers {
			assert.Equal(t, "0", s.Metadata.Annotations["autoscaling.keda.sh/paused-replicas"], s.Metadata.Name)
		}
	}
}

// checkLoweredRetention runs the Job with a shorter retention and a larger size, and then confirms as the docs say.
func checkLoweredRetention(t *testing.T, c *cluster) {
	t.Helper()
	runJob := func(name string, args ...string) string {
		p := &pod{c: c, workload: c.jobs[0].Name, name: name, spec: *c.jobs[0].Spec.Template.Spec.DeepCopy()}
		container := &p.spec.Containers[0]
		container.Env = append(container.Env, corev1.EnvVar{Name: "LEDGERHOOK_RETENTION", Value: "7d"}, corev1.EnvVar{Name: "LEDGERHOOK_MAX_BYTES", Value: "501GiB"})
		if len(args) > 0 {
			container.Args = args
		}
		p.prepare()
		p.start()
		within(t, 2*time.Minute, name, p.ended)
		output, err := os.ReadFile(p.log)
		require.NoError(t, err)
		require.True(t, p.cmd.ProcessState.Success(), string(output))
		return string(output)
	}
	output := runJob("lowered")
	assert.Contains(t, output, "warning: LEDGER keeps max_age 720h0m0s instead of 168h0m0s")
	assert.Contains(t, output, "ledgerhook streams apply --force")
	assert.Equal(t, 720*time.Hour, c.logInfo().Config.MaxAge)
	assert.EqualValues(t, 501*gibibyte, c.logInfo().Config.MaxBytes)

	runJob("confirmed", "streams", "apply", "--force")
	assert.Equal(t, 168*time.Hour, c.logInfo().Config.MaxAge)
	assert.NotContains(t, runJob("next-release"), "warning")
}
