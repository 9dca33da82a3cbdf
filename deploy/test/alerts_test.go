package deploy_test

import (
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	rbacv1 "k8s.io/api/rbac/v1"
)

func TestKubePrometheusMayFindThePodsAndNothingElse(t *testing.T) {
	m := mustRender(t, everything)
	require.Len(t, m.roles, 1)
	require.Len(t, m.bindings, 1)
	role, binding := m.roles[0], m.bindings[0]
	assert.Equal(t, []rbacv1.PolicyRule{{APIGroups: []string{""}, Resources: []string{"pods"}, Verbs: []string{"get", "list", "watch"}}}, role.Rules)
	assert.Equal(t, role.Name, binding.RoleRef.Name)
	assert.Equal(t, []string{"ledgerhook", "ledgerhook"}, []string{role.Namespace, binding.Namespace})
	assert.Equal(t, []rbacv1.Subject{{Kind: "ServiceAccount", Name: "prometheus-k8s", Namespace: "monitoring"}}, binding.Subjects)
}

// seriesIn returns the series that the pattern's group finds in an alert's expression, as the start of a line of /metrics.
func seriesIn(t *testing.T, alert, pattern string) string {
	t.Helper()
	for _, rule := range mustRender(t, everything).rules[0].Spec.Groups[0].Rules {
		if rule.Alert == alert {
			found := regexp.MustCompile(pattern).FindStringSubmatch(rule.Expr)
			require.NotNil(t, found, rule.Expr)
			return "\n" + strings.TrimSuffix(found[1], "}")
		}
	}
	require.Fail(t, "there is no such alert", alert)
	return ""
}

// checkAlertsForWhatIsDown kills two services and a node, and checks that the series which each alert watches show that.
func checkAlertsForWhatIsDown(t *testing.T, c *cluster) {
	t.Helper()
	exports := func(series string) bool { return strings.Contains(c.metrics(), series) }
	for workload, series := range map[string]string{
		"ledgerhook-balance-monitor": seriesIn(t, "LedgerhookBalanceMonitorDown", `^absent\((.*)\)$`),
		"ledgerhook-global-webhook":  seriesIn(t, "LedgerhookGlobalWebhookDown", `unless on \(\) (.*)$`),
	} {
		for _, p := range c.services {
			if p.workload == workload {
				assert.True(t, exports(series), "one replica of %s is enough to keep the alert quiet", workload)
				p.kill()
			}
		}
		assert.False(t, exports(series), series)
	}
	registered := regexp.MustCompile(regexp.QuoteMeta(seriesIn(t, "LedgerhookGlobalWebhookDown", `^sum\((.*?)\) > 0`)) + `.*\} 1\n`)
	within(t, time.Minute, "the global webhook to be counted without its service", func() bool { return registered.MatchString(c.metrics()) })

	missing := seriesIn(t, "LedgerhookNATSNodeDown", `^min\((.*)\) > 0$`)
	within(t, time.Minute, "no node to be missing", func() bool { return exports(missing + " 0\n") })
	c.nodes[0].kill()
	within(t, time.Minute, "one node to be missing", func() bool {
		exported := c.metrics()
		return strings.Contains(exported, missing+" 1\n") && !strings.Contains(exported, missing+" 0\n")
	})
}
