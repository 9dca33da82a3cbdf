package backup_test

import (
	"context"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/nats-io/nats.go/jetstream"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/ops/backup"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
	"github.com/ledgerhook/ledgerhook/streams"
)

// newCluster returns an empty account on three nodes, once those have elected a leader.
func newCluster(t *testing.T) (account, []*testbed.NATS) {
	t.Helper()
	nodes, url := testbed.StartCluster(t)
	a := account{t: t, js: testbed.Connect(t, url)}
	testbed.Eventually(t, "the cluster's leader", func() bool {
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		_, err := a.js.AccountInfo(ctx)
		return err == nil
	})
	return a, nodes
}

// publishLarge adds events that take several requests to upload.
func (a account) publishLarge(n int) {
	a.t.Helper()
	for i := range n {
		a.publish("ledger.acme.a.b", strings.Repeat(fmt.Sprint(i), 10_000), nil)
	}
}

func TestAnAccountWithAnyOfOurStreamsIsRefusedAndLeftAsItIs(t *testing.T) {
	t.Parallel()
	result, target := newInstallation(t).backUp(noProgress), newInstallation(t)
	target.publishEvents(3)
	target.put(streams.Keys, "key", "theirs")
	before := target.streamNames()
	require.ErrorIs(t, newRestore(t, result, streams.Settings{}, noProgress).Load(t.Context(), target.js), backup.ErrNotEmpty)
	assert.Equal(t, before, target.streamNames())
	assert.Len(t, target.messages(streams.Log), 3)

	for _, name := range before {
		if name != "KV_"+streams.Keys {
			require.NoError(t, target.js.DeleteStream(t.Context(), name))
		}
	}
	require.ErrorContains(t, newRestore(t, result, streams.Settings{}, noProgress).Load(t.Context(), target.js), "has the stream KV_LEDGERHOOK_KEYS")
	assert.Equal(t, map[string]string{"key": "theirs"}, target.values(streams.Keys))
}

func TestAnotherApplicationsStreamIsNeitherSavedNorInTheWay(t *testing.T) {
	t.Parallel()
	source, target := newInstallation(t), newEmptyAccount(t)
	for i, a := range []account{source, target} {
		_, err := a.js.CreateStream(t.Context(), jetstream.StreamConfig{Name: "ORDERS", Subjects: []string{"orders"}})
		require.NoError(t, err)
		a.publish("orders", fmt.Sprint(i), nil)
	}
	before := target.messages("ORDERS")
	target.restore(source.backUp(noProgress), streams.Settings{})
	assert.Equal(t, before, target.messages("ORDERS"))
}

func TestWhatTheServerOrTheSettingsCannotTakeIsRefusedBeforeAnythingIsCreated(t *testing.T) {
	t.Parallel()
	source := newInstallation(t)
	source.publishLarge(3)
	result := source.backUp(noProgress)
	server := testbed.NewNATS(t)
	server.Options.MaxPayload = 5000
	server.Start()
	target := account{t: t, js: testbed.Connect(t, server.URL)}
	for cause, settings := range map[string]streams.Settings{
		"needs a NATS cluster":              {Replicas: 3},
		"LEDGERHOOK_MAX_BYTES allows 20000": {MaxBytes: 20_000},
		"max_payload is 5000":               {},
	} {
		assert.ErrorContains(t, newRestore(t, result, settings, noProgress).Load(t.Context(), target.js), cause)
	}
	assert.Empty(t, target.streamNames())
}

func TestAServerWithoutRoomIsRefusedBeforeAnythingIsRestored(t *testing.T) {
	t.Parallel()
	source := newInstallation(t)
	source.publishLarge(3)
	server := testbed.NewNATS(t)
	server.Options.JetStreamMaxStore = 100 << 20
	server.Start()
	target, result := account{t: t, js: testbed.Connect(t, server.URL)}, source.backUp(noProgress)
	err := newRestore(t, result, streams.Settings{MaxBytes: 1 << 30}, noProgress).Load(t.Context(), target.js)
	require.ErrorContains(t, err, "raise its max_file_store or lower LEDGERHOOK_MAX_BYTES")
	assert.Empty(t, target.streamNames())
	assert.Len(t, target.restore(result, streams.Settings{}).messages(streams.Log), 3)
}

func TestRetentionCanBeRaisedButNotLowered(t *testing.T) {
	t.Parallel()
	result := newInstallation(t).backUp(noProgress)
	for asked, want := range map[time.Duration]time.Duration{time.Hour: 720 * time.Hour, 1000 * time.Hour: 1000 * time.Hour} {
		target := newEmptyAccount(t).restore(result, streams.Settings{Retention: asked})
		differing, err := streams.Ensure(t.Context(), target.js, streams.Settings{Retention: want})
		require.NoError(t, err)
		assert.Empty(t, differing)
	}
}

// requireUnfinished checks that neither a service, `streams apply`, a backup nor a publisher can use the account.
func (a account) requireUnfinished() {
	a.t.Helper()
	_, err := streams.Ensure(a.t.Context(), a.js, streams.Settings{})
	require.ErrorIs(a.t, err, streams.ErrIncompatible)
	require.ErrorContains(a.t, err, "a restore that has not finished")
	to, err := backup.NewDestination(a.t.TempDir())
	require.NoError(a.t, err)
	_, err = backup.Take(a.t.Context(), a.js, to, "v-test", noProgress)
	require.ErrorContains(a.t, err, "a restore that has not finished")
	_, err = a.js.Publish(a.t.Context(), "ledger.acme.a.b", nil)
	require.ErrorIs(a.t, err, jetstream.ErrNoStreamResponse)
}

func TestAnInterruptedRestoreIsRefusedByEveryoneAndCanBeRunAgain(t *testing.T) {
	t.Parallel()
	source := newInstallation(t)
	source.publishLarge(50)
	source.put(streams.Keys, "key", "valid")
	result := source.backUp(noProgress)
	for name, isStopPoint := range map[string]func(step string, done uint64) bool{
		"in a bucket":       func(step string, _ uint64) bool { return step == "Restoring KV_"+streams.Keys },
		"in the log":        func(step string, done uint64) bool { return step == "Restoring "+streams.Log && done == 30 },
		"before the commit": func(string, uint64) bool { return false },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			target := newEmptyAccount(t)
			ctx, cancel := context.WithCancel(t.Context())
			defer cancel()
			err := newRestore(t, result, streams.Settings{}, func(step string, done, _ uint64) {
				if isStopPoint(step, done) {
					cancel()
				}
			}).Load(ctx, target.js)
			require.ErrorIs(t, err, ctx.Err())
			target.requireUnfinished()

			target.restore(result, streams.Settings{})
			assert.Equal(t, source.messages(streams.Log), target.messages(streams.Log))
			assert.Equal(t, source.values(streams.Keys), target.values(streams.Keys))
			differing, err := streams.Ensure(t.Context(), target.js, streams.Settings{})
			require.NoError(t, err)
			assert.Empty(t, differing)
		})
	}
}

func TestARestoreThatAnotherHasReplacedDoesNotFinishIt(t *testing.T) {
	t.Parallel()
	result, target := newInstallation(t).backUp(noProgress), newEmptyAccount(t)
	first := newRestore(t, result, streams.Settings{}, noProgress)
	require.NoError(t, first.Load(t.Context(), target.js))
	require.NoError(t, newRestore(t, result, streams.Settings{}, noProgress).Load(t.Context(), target.js))
	require.ErrorContains(t, first.Commit(t.Context(), target.js), "another restore")
	target.requireUnfinished()
}

func TestOnAClusterEveryReplicaHasTheLogWithItsHolesAfterASecondTry(t *testing.T) {
	t.Parallel()
	source := newInstallation(t).allowLosses()
	source.publishLarge(50)
	source.lose(7, 8, 50)
	result, settings := source.backUp(noProgress), streams.Settings{Replicas: 3}
	target, nodes := newCluster(t)

	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	require.ErrorIs(t, newRestore(t, result, settings, during(t, "Restoring "+streams.Log, cancel)).Load(ctx, target.js), context.Canceled)
	target.restore(result, settings)
	for _, name := range target.streamNames() {
		assert.Equal(t, 3, target.info(name).Config.Replicas, name)
	}

	uploadedTo := target.info(streams.Log).Cluster.Leader
	for _, node := range nodes {
		if node.Name() == uploadedTo {
			node.Stop()
		}
	}
	testbed.Eventually(t, "another leader", func() bool {
		info, err := store.NewStream(target.js, streams.Log).Info(t.Context())
		return err == nil && info.Cluster.Leader != uploadedTo
	})
	assert.Equal(t, source.messages(streams.Log), target.messages(streams.Log))
	assert.EqualValues(t, 51, target.publish("ledger.acme.a.b", "new", nil))
}
