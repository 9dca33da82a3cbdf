package deploy_test

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/json"
	"encoding/pem"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	corev1 "k8s.io/api/core/v1"
)

// newTLSSecret returns the keys of the secret nats-tls, for the addresses that stand in for the nodes' names.
func newTLSSecret(t *testing.T, c *cluster) map[string][]byte {
	t.Helper()
	authorityPublic, authorityKey, err := ed25519.GenerateKey(nil)
	require.NoError(t, err)
	public, key, err := ed25519.GenerateKey(nil)
	require.NoError(t, err)
	expiry := time.Now().Add(time.Hour)
	authority := &x509.Certificate{Subject: pkix.Name{CommonName: "authority"}, NotAfter: expiry, IsCA: true, BasicConstraintsValid: true, KeyUsage: x509.KeyUsageCertSign}
	node := &x509.Certificate{Subject: pkix.Name{CommonName: "nats"}, NotAfter: expiry, ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth, x509.ExtKeyUsageClientAuth}}
	for pair := range slices.Chunk(c.addresses, 2) {
		if strings.Contains(pair[0], ".nats:") {
			host, _, _ := strings.Cut(pair[1], ":")
			node.IPAddresses = append(node.IPAddresses, net.ParseIP(host))
		}
	}
	issue := func(template *x509.Certificate, holder ed25519.PublicKey) []byte {
		signed, err := x509.CreateCertificate(rand.Reader, template, authority, holder, authorityKey)
		require.NoError(t, err)
		return pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: signed})
	}
	encoded, err := x509.MarshalPKCS8PrivateKey(key)
	require.NoError(t, err)
	return map[string][]byte{
		"ca.crt": issue(authority, authorityPublic), "tls.crt": issue(node, public),
		"tls.key": pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: encoded}),
	}
}

// mountTLSSecret writes what the pod's volume selects of the secret where the pod mounts it, and returns the files' names.
func (c *cluster) mountTLSSecret(podName, workload string, secret map[string][]byte) (names []string) {
	spec := c.workloads()[workload].Spec
	i := slices.IndexFunc(spec.Volumes, func(v corev1.Volume) bool { return v.Secret != nil && v.Secret.SecretName == "nats-tls" })
	require.GreaterOrEqual(c.t, i, 0, "%s has a volume of the secret", workload)
	volume, mounts := spec.Volumes[i], spec.Containers[0].VolumeMounts
	i = slices.IndexFunc(mounts, func(m corev1.VolumeMount) bool { return m.Name == volume.Name })
	require.GreaterOrEqual(c.t, i, 0, "%s mounts the secret", workload)
	dir := filepath.Join(c.dir, podName, mounts[i].MountPath)
	require.NoError(c.t, os.MkdirAll(dir, 0o700))
	items := volume.Secret.Items
	if items == nil {
		for key := range secret {
			items = append(items, corev1.KeyToPath{Key: key, Path: key})
		}
	}
	for _, item := range items {
		require.NoError(c.t, os.WriteFile(filepath.Join(dir, item.Path), secret[item.Key], 0o600))
		names = append(names, item.Key)
	}
	return names
}

func TestWithTheTLSComponentEveryConnectionToNATSIsEncrypted(t *testing.T) {
	c := startCluster(t, mustRender(t, "testdata/dev-tls"), func(c *cluster) {
		secret := newTLSSecret(t, c)
		for _, p := range c.nodes {
			c.mountTLSSecret(p.name, p.workload, secret)
		}
		clients := map[string]string{c.jobs[0].Name + "-0": c.jobs[0].Name, backupJob: backupJob}
		for _, p := range c.services {
			clients[p.name] = p.workload
		}
		for name, workload := range clients {
			assert.Equal(t, []string{"ca.crt"}, c.mountTLSSecret(name, workload, secret), "%s must not get the nodes' key", name)
		}
	})
	receivers := startReceivers(c)
	call[created](c, http.MethodPost, "/v1/events", `{"event":"payout.complete","data":{"id":"po_tls"}}`)
	within(t, time.Minute, "the delivery", func() bool {
		return slices.ContainsFunc(receivers.since(0), func(r receipt) bool { return strings.Contains(r.data, "po_tls") })
	})
	c.runBackupJob()

	type connection struct {
		TLSVersion string `json:"tls_version"`
	}
	var clients []connection
	for _, node := range c.nodes {
		var settings struct {
			Required bool `json:"tls_required"`
			Cluster  struct {
				Required bool `json:"tls_required"`
				Verify   bool `json:"tls_verify"`
			}
		}
		text, _ := node.get("monitor", "/varz")
		require.NoError(t, json.Unmarshal([]byte(text), &settings))
		assert.True(t, settings.Required && settings.Cluster.Required && settings.Cluster.Verify, "%s: %+v", node.name, settings)
		var open struct{ Connections []connection }
		text, _ = node.get("monitor", "/connz")
		require.NoError(t, json.Unmarshal([]byte(text), &open))
		clients = append(clients, open.Connections...)
	}
	assert.GreaterOrEqual(t, len(clients), len(c.services))
	assert.NotContains(t, clients, connection{})
	_, err := nats.Connect(c.natsURL(), nats.UserInfo("ledgerhook", c.secretValue("ledgerhook-nats", "password")))
	require.ErrorContains(t, err, "unknown authority")
}
