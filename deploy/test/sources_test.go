package deploy_test

import (
	"context"
	"fmt"
	"os/exec"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
)

const (
	ledgerSource = "ledgerhook-ledger-source"
	// sourceMetrics starts the names of the gauges that exist only once a database has been read.
	sourceMetrics = "ledgerhook_source_"
)

func TestTheDevOverlayReadsBothDatabasesOnceTheirSecretExists(t *testing.T) {
	db := startPostgres(t)
	db.sql(readFile(t, "internal/tools/scratchdb/blnk.sql") + "INSERT INTO blnk.balances (balance_id) VALUES ('bln_a'), ('bln_b');")
	db.sql(run(t, root, binaries(t)+"/ledgerhook", "outbox", "schema"))
	m := mustRender(t, dev)
	m.secrets = append(m.secrets, corev1.Secret{
		ObjectMeta: metav1.ObjectMeta{Name: "ledgerhook-databases"},
		Data:       map[string][]byte{"blnk-url": []byte(db.url), "outbox-url": []byte(db.url)},
	})
	c := startCluster(t, m)
	received := startReceivers(c)
	sources := slices.DeleteFunc(slices.Clone(c.services), func(p *pod) bool { return p.workload != ledgerSource })
	require.Len(t, sources, 2)
	arrives := func(name string) {
		within(t, time.Minute, "the events of "+name, func() bool {
			all := fmt.Sprint(received.since(0))
			return strings.Contains(all, "txn_"+name) && strings.Contains(all, "payout_"+name)
		})
	}
	exports := func(series string) {
		within(t, time.Minute, series, func() bool { return strings.Contains(c.metrics(), series) })
	}

	// Whichever replica has a lease, one of these rounds takes it away.
	for i, p := range sources {
		p.kill()
		name := fmt.Sprint("without_replica_", i)
		db.pay(name)
		arrives(name)
		p.start()
		p.waitUntilReady()
	}
	out, err := sources[0].command("blnk", "disconnect")
	require.Error(t, err)
	assert.Contains(t, out, "a ledger-source service is at work")

	for _, p := range sources {
		p.stop()
	}
	exports(`ledgerhook_source_up{source="blnk"} 0`)
	within(t, time.Minute, "the slot to be free", func() bool { return db.sql("SELECT active FROM pg_replication_slots") == "f" })
	db.sql(`SELECT pg_drop_replication_slot('ledgerhook'); INSERT INTO ledgerhook_outbox (type, data) VALUES ('not a type', '1');`)
	db.pay("without_a_slot")
	for _, p := range sources {
		p.start()
	}
	c.waitUntilReady()
	arrives("without_a_slot")
	exports(`ledgerhook_source_up{source="blnk"} 1`)
	exports(`ledgerhook_source_bad_rows{source="outbox"} 1`)
	exports(`ledgerhook_source_incident_age_seconds{source="blnk"}`)
	checkMetricsInUse(t, c.metrics(), func(name string) bool { return strings.HasPrefix(name, sourceMetrics) })

	out, err = sources[0].command("blnk", "check")
	require.NoError(t, err, out)
	assert.Contains(t, out, "Compared 3 transactions and 2 balances.")
	for _, p := range sources {
		p.stop()
	}
	within(t, time.Minute, "the disconnect", func() bool {
		_, err := sources[0].command("blnk", "disconnect")
		return err == nil
	})
	assert.Empty(t, db.sql("SELECT slot_name FROM pg_replication_slots"))
}

// command runs ledgerhook with the pod's variables, as kubectl exec or a one-off copy of the pod does.
func (p *pod) command(args ...string) (string, error) {
	ctx, cancel := context.WithTimeout(p.c.t.Context(), 5*time.Minute)
	defer cancel()
	cmd := exec.CommandContext(ctx, p.args[0], args...)
	// In a real pod, the default address of the API is the pod's own.
	cmd.Env = append([]string{"LEDGERHOOK_URL=http://" + p.ip + ":8080"}, p.env...)
	out, err := cmd.CombinedOutput()
	return string(out), err
}

func TestLedgerSourceCanReachPostgreSQLAndWriteItsTemporaryFile(t *testing.T) {
	for _, dir := range []string{dev, prod, "testdata/own-nats"} {
		m := mustRender(t, dir)
		var allowed []string
		for _, policy := range m.policies {
			for _, rule := range policy.Spec.Egress {
				for _, port := range rule.Ports {
					if port.Port.IntValue() == 5432 {
						allowed = append(allowed, selected(t, m, &policy.Spec.PodSelector)...)
					}
				}
			}
		}
		assert.Equal(t, []string{ledgerSource}, allowed, dir)

		spec := m.workloads()[ledgerSource].Spec
		require.Len(t, spec.Volumes, 1, dir)
		require.NotNil(t, spec.Volumes[0].EmptyDir, dir)
		assert.NotNil(t, spec.Volumes[0].EmptyDir.SizeLimit, dir)
		assert.Equal(t, []corev1.VolumeMount{{Name: spec.Volumes[0].Name, MountPath: "/tmp"}}, spec.Containers[0].VolumeMounts, dir)
		assert.Contains(t, spec.Containers[0].Env, corev1.EnvVar{Name: "TMPDIR", Value: "/tmp"}, dir)
	}
}
