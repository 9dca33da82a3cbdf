package deploy_test

import (
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/nats-io/nats.go/jetstream"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

const backupJob = "ledgerhook-backup"

func TestTheBackupJobHasItsVolumeAndOnlyWhatTheStreamsJobHasBesides(t *testing.T) {
	m := mustRender(t, "testdata/dev-backup")
	backup, streams := m.workloads()[backupJob].Spec, m.workloads()["ledgerhook-streams"].Spec
	assert.Equal(t, backupClaim(t).Name, backup.Volumes[0].PersistentVolumeClaim.ClaimName)
	container := backup.Containers[0]
	assert.Contains(t, container.Args, container.VolumeMounts[0].MountPath)

	// The component repeats what the base patches into every pod, and must not fall behind it.
	container.Args, container.VolumeMounts, backup.SecurityContext.FSGroupChangePolicy = streams.Containers[0].Args, nil, nil
	assert.Equal(t, streams.Containers[0], container)
	assert.Equal(t, streams.SecurityContext, backup.SecurityContext)
}

// runBackupJob runs a pod of the CronJob to its end, with other arguments if any are given.
func (c *cluster) runBackupJob(args ...string) {
	c.t.Helper()
	template := c.workloads()[backupJob]
	p := &pod{c: c, workload: backupJob, name: backupJob, spec: *template.Spec.DeepCopy()}
	if len(args) > 0 {
		p.spec.Containers[0].Args = args
	}
	p.prepare()
	p.start()
	within(c.t, 3*time.Minute, "the backup's pod", p.ended)
	output, err := os.ReadFile(p.log)
	require.NoError(c.t, err)
	require.True(c.t, p.cmd.ProcessState.Success(), string(output))
}

func TestTheBackupJobsFileRestoresAClusterThatHasLostEverything(t *testing.T) {
	c := startCluster(t, mustRender(t, "testdata/dev-backup"))
	l := newLoad(c, 1)
	l.start(100)
	within(t, time.Minute, "the load", func() bool { return l.count() > 200 })
	c.runBackupJob()
	l.settle()
	c.runBackupJob()
	files, err := filepath.Glob(filepath.Join(c.dir, backupJob, "backups", "*"))
	require.NoError(t, err)
	require.Len(t, files, 2)
	before := c.logInfo().State

	for _, p := range c.services {
		p.stop()
	}
	for _, p := range c.nodes {
		p.kill()
	}
	for _, p := range c.nodes {
		require.NoError(t, os.RemoveAll(filepath.Join(c.dir, p.name, "var", "lib", "nats", "jetstream")))
		p.start()
	}
	for _, p := range c.nodes {
		p.waitUntilReady()
	}
	c.runBackupJob("restore", "/backups/"+filepath.Base(slices.Max(files)))
	after := c.logInfo().State
	assert.Equal(t, []any{before.Msgs, before.LastSeq, before.LastTime}, []any{after.Msgs, after.LastSeq, after.LastTime})

	// The restored streams must also outlast a restart of every node.
	c.roll(c.nodes)
	for _, p := range c.services {
		p.start()
	}
	c.waitUntilReady()
	checkStreams(t, c)
	acknowledged := l.count()
	l.start(100)
	within(t, time.Minute, "more load", func() bool { return l.count() > acknowledged+200 })
	assert.Zero(t, l.settle().duplicates)
}

func (c *cluster) logInfo() *jetstream.StreamInfo {
	c.t.Helper()
	js, err := jetstream.New(c.asService())
	require.NoError(c.t, err)
	log, err := js.Stream(c.t.Context(), "LEDGER")
	require.NoError(c.t, err)
	return log.CachedInfo()
}
