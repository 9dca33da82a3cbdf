package deploy_test

import (
	"net/http"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	corev1 "k8s.io/api/core/v1"
)

func TestTheIngressHasTLSAndLeadsToTheAPI(t *testing.T) {
	m := mustRender(t, everything)
	require.Len(t, m.ingresses, 1)
	spec := m.ingresses[0].Spec
	assert.Equal(t, []string{spec.Rules[0].Host}, spec.TLS[0].Hosts)
	assert.Contains(t, readFile(t, "docs/deployment.md"), "secret tls "+spec.TLS[0].SecretName)
	backend := spec.Rules[0].HTTP.Paths[0].Backend.Service
	i := slices.IndexFunc(m.services, func(s corev1.Service) bool { return s.Name == backend.Name })
	require.GreaterOrEqual(t, i, 0, backend.Name)
	assert.Equal(t, backend.Port.Name, m.services[i].Spec.Ports[0].Name)
	assert.EqualValues(t, 8080, m.services[i].Spec.Ports[0].Port)
}

// checkIngressHealthPath asks as a load balancer does: on the API's own port, and without a key.
func checkIngressHealthPath(t *testing.T, c *cluster) {
	t.Helper()
	path := mustRender(t, everything).ingresses[0].Annotations["alb.ingress.kubernetes.io/healthcheck-path"]
	require.NotEmpty(t, path)
	status, _, text := c.request(http.MethodGet, c.apis[0]+path, "")
	assert.Equal(t, http.StatusOK, status, text)
}
