package deploy_test

import (
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/labels"
)

func selected(t *testing.T, m *manifests, selector *metav1.LabelSelector) (names []string) {
	t.Helper()
	matcher, err := metav1.LabelSelectorAsSelector(selector)
	require.NoError(t, err)
	for name, pod := range m.workloads() {
		if matcher.Matches(labels.Set(pod.Labels)) {
			names = append(names, name)
		}
	}
	return names
}

func portOf(c *corev1.Container, name string) int32 {
	for _, port := range c.Ports {
		if port.Name == name {
			return port.ContainerPort
		}
	}
	return 0
}

func readFile(t *testing.T, path string) string {
	t.Helper()
	text, err := os.ReadFile(root + "/" + path)
	require.NoError(t, err)
	return string(text)
}

func TestAMisspeltFieldIsRefused(t *testing.T) {
	_, err := render("testdata/misspelt")
	require.ErrorContains(t, err, "backOffLimit")
}

func TestEveryPodIsRestrictedAndEverySelectorFindsItsPods(t *testing.T) {
	for _, dir := range []string{dev, prod, everything, "testdata/own-nats"} {
		m := mustRender(t, dir)
		var guarded, budgeted []string
		for _, p := range m.policies {
			require.NotEmpty(t, selected(t, m, &p.Spec.PodSelector), p.Name)
			if len(p.Spec.PolicyTypes) == 2 {
				guarded = append(guarded, selected(t, m, &p.Spec.PodSelector)...)
			}
		}
		for _, b := range m.budgets {
			assert.Equal(t, []string{b.Name}, selected(t, m, b.Spec.Selector))
			budgeted = append(budgeted, b.Name)
		}
		for _, s := range m.services {
			require.Equal(t, []string{s.Name}, selected(t, m, &metav1.LabelSelector{MatchLabels: s.Spec.Selector}))
			for _, port := range s.Spec.Ports {
				assert.Equal(t, port.Port, portOf(&m.workloads()[s.Name].Spec.Containers[0], port.TargetPort.StrVal))
			}
		}
		for _, s := range m.scalers {
			assert.Contains(t, m.workloads(), s.Spec.Target.Name)
		}
		for name, pod := range m.workloads() {
			require.Len(t, pod.Spec.Containers, 1, name)
			c := pod.Spec.Containers[0]
			assert.True(t, *pod.Spec.SecurityContext.RunAsNonRoot && !*pod.Spec.AutomountServiceAccountToken && !*pod.Spec.EnableServiceLinks, name)
			assert.True(t, *c.SecurityContext.ReadOnlyRootFilesystem && !*c.SecurityContext.AllowPrivilegeEscalation, name)
			assert.Equal(t, corev1.SeccompProfileTypeRuntimeDefault, pod.Spec.SecurityContext.SeccompProfile.Type, name)
			assert.Equal(t, []corev1.Capability{"ALL"}, c.SecurityContext.Capabilities.Drop, name)
			assert.False(t, c.Resources.Requests.Cpu().IsZero() || c.Resources.Limits.Memory().IsZero(), name)
			if name == "receiver" {
				continue
			}
			assert.Contains(t, guarded, name)
			if pod.Spec.RestartPolicy != corev1.RestartPolicyNever {
				assert.Contains(t, budgeted, name)
				assert.NotEmpty(t, pod.Spec.TopologySpreadConstraints, name)
				assert.NotZero(t, portOf(&c, c.LivenessProbe.HTTPGet.Port.StrVal)*portOf(&c, c.ReadinessProbe.HTTPGet.Port.StrVal), name)
			}
		}
	}
}

func TestEachWorkloadGetsOnlyItsSecretsAndProdCommitsNone(t *testing.T) {
	m := mustRender(t, prod)
	assert.Empty(t, m.secrets)
	got := map[string]string{}
	for name, pod := range m.workloads() {
		var secrets []string
		for _, variable := range pod.Spec.Containers[0].Env {
			if from := variable.ValueFrom; from != nil && from.SecretKeyRef != nil {
				secrets = append(secrets, strings.TrimPrefix(from.SecretKeyRef.Name, "ledgerhook-"))
				assert.Regexp(t, from.SecretKeyRef.Name+`(?s:.*)\b`+from.SecretKeyRef.Key+`\b`, readFile(t, "docs/deployment.md"))
			}
		}
		slices.Sort(secrets)
		got[strings.TrimPrefix(name, "ledgerhook-")] = strings.Join(slices.Compact(secrets), " ")
	}
	assert.Equal(t, map[string]string{
		"api": "api encryption nats", "global-webhook": "nats signing", "transaction-hooks": "encryption nats signing",
		"endpoint-webhooks": "encryption nats", "balance-monitor": "nats", "streams": "nats", "nats": "nats nats-passwords",
		"ledger-source": "databases nats",
	}, got)
}

func isOptional(key *corev1.SecretKeySelector) bool { return key.Optional != nil && *key.Optional }

// A pod whose secret is missing does not start, so a longer list would break the upgrade of every installation.
func TestOnlyTheSecretsOfTheFirstReleaseAreRequired(t *testing.T) {
	released := []string{
		"ledgerhook-api/key", "ledgerhook-signing/secret", "ledgerhook-encryption/key", "ledgerhook-nats/password",
		"nats-passwords/route", "nats-passwords/publisher-default",
	}
	for name, pod := range mustRender(t, everything).workloads() {
		for _, variable := range pod.Spec.Containers[0].Env {
			if from := variable.ValueFrom; from != nil && from.SecretKeyRef != nil && !isOptional(from.SecretKeyRef) {
				assert.Contains(t, released, from.SecretKeyRef.Name+"/"+from.SecretKeyRef.Key, name)
			}
		}
	}
}

func TestEveryServiceOfTheBinaryHasTwoReplicas(t *testing.T) {
	names := regexp.MustCompile(`or all of them: (.*)\.`).FindStringSubmatch(run(t, root, binaries(t)+"/ledgerhook", "serve", "--help"))
	require.NotNil(t, names)
	for _, dir := range []string{dev, prod} {
		replicas := map[string]int32{}
		for _, d := range mustRender(t, dir).deployments {
			if d.Spec.Replicas != nil {
				replicas[strings.Join(d.Spec.Template.Spec.Containers[0].Args, " ")] = *d.Spec.Replicas
			}
		}
		for name := range strings.SplitSeq(names[1], ", ") {
			assert.EqualValues(t, 2, replicas["serve "+name], "%s in %s", name, dir)
		}
	}
}

func TestEveryAlertLinksToAHeadingOfTheRunbook(t *testing.T) {
	var anchors []string
	for _, heading := range regexp.MustCompile(`(?m)^## (.*)`).FindAllStringSubmatch(readFile(t, "docs/runbook.md"), -1) {
		anchors = append(anchors, strings.ToLower(strings.ReplaceAll(heading[1], " ", "-")))
	}
	rules := mustRender(t, everything).rules[0].Spec.Groups[0].Rules
	require.NotEmpty(t, rules)
	for _, rule := range rules {
		_, anchor, _ := strings.Cut(rule.Annotations["runbook_url"], "/docs/runbook.md#")
		assert.Contains(t, anchors, anchor, rule.Alert)
	}
}
