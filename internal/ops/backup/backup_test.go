package backup_test

import (
	"bytes"
	"context"
	"fmt"
	"log/slog"
	"maps"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/RoaringBitmap/roaring/v2/roaring64"
	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/ops/backup"
	"github.com/ledgerhook/ledgerhook/internal/platform/damage"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
	"github.com/ledgerhook/ledgerhook/streams"
)

func TestEveryStreamComesBackWithItsSequencesTimesHeadersAndSettings(t *testing.T) {
	t.Parallel()
	source := account{t: t, js: testbed.Streams(t, streams.Settings{Retention: 100 * time.Hour, MaxBytes: 1 << 26})}
	source.publishEvents(300)
	first := source.publish("ledger.acme.a.b", `{"amount":637831257272814404}`, nats.Header{jetstream.MsgIDHeader: {"once"}, "ce-x": {"a", "b"}})
	source.publish("ledger.acme.a.b", "", nats.Header{"Status": {"404"}})
	source.publish("ledger.acme.a.b", strings.Repeat("\x00\xff\r\n", 150_000), nil)
	source.publish(streams.AttemptSubject("ep", "delivered"), "not a record", nil)
	source.publish(streams.RetrySubject("ep", time.Hour), "not a retry", nil)
	source.publish(streams.AsideSubject("reader", 3), "why", nil)
	source.publish(streams.ChangeSubject("acme", "tenant"), "who", nil)
	for i := range 200 {
		source.publish(streams.BalanceSubject(fmt.Sprint("0.txn.", i%150)), fmt.Sprint(i), nats.Header{jetstream.MsgTTLHeader: {"1h"}})
	}
	source.publish(streams.BalanceSubject("head"), "head", nil)
	for _, bucket := range []string{streams.Endpoints, streams.Keys, streams.Monitors, streams.Positions, streams.Replays, streams.State} {
		source.put(bucket, "a", "former")
		source.put(bucket, "b", "only")
		source.put(bucket, "a", "current")
		source.publish("$KV."+bucket+".deleted", "", nats.Header{"KV-Operation": {"DEL"}})
	}

	result := source.backUp(noProgress)
	assert.Empty(t, result.Losses)
	target := restored(t, result)

	require.ElementsMatch(t, source.streamNames(), target.streamNames())
	for _, name := range source.streamNames() {
		messages, last := target.messages(name), target.info(name).State.LastSeq
		if name == streams.Changes {
			require.Len(t, messages, 3, "the restore adds an entry and its outcome")
			messages, last = messages[:1], last-2
		}
		assert.Equal(t, source.messages(name), messages, name)
		assert.Equal(t, source.info(name).State.LastSeq, last, name)
		config := target.info(name).Config
		maps.DeleteFunc(config.Metadata, func(key, _ string) bool { return strings.HasPrefix(key, "ledgerhook.restored.") }) // the feed's note
		assert.Equal(t, source.info(name).Config, config, name)
	}
	assert.Len(t, target.messages(streams.Log), 303)
	assert.Equal(t, first, target.publish("ledger.acme.a.b", "again", nats.Header{jetstream.MsgIDHeader: {"once"}}), "the duplicate window")
	assert.EqualValues(t, 304, target.publish("ledger.acme.a.b", "new", nil))
}

func TestALogThatRetentionHasEmptiedGoesOnAtItsNextSequence(t *testing.T) {
	t.Parallel()
	source := account{t: t, js: testbed.Streams(t, streams.Settings{Retention: time.Second})}
	source.publishEvents(7)
	testbed.Eventually(t, "the events to expire", func() bool { return source.info(streams.Log).State.Msgs == 0 })
	result := source.backUp(noProgress)
	assert.Empty(t, result.Losses)
	assert.EqualValues(t, 8, restored(t, result).publish("ledger.acme.a.b", "new", nil))
}

func TestEventsThatExpireDuringTheBackupAreNoLoss(t *testing.T) {
	t.Parallel()
	source := newInstallation(t)
	source.publishEvents(200)
	result := source.backUp(during(t, "Reading "+streams.Log, func() {
		config := source.info(streams.Log).Config
		config.MaxAge, config.Duplicates = 100*time.Millisecond, 100*time.Millisecond
		_, err := source.js.UpdateStream(t.Context(), config)
		require.NoError(t, err)
		testbed.Eventually(t, "the events to expire", func() bool { return source.info(streams.Log).State.Msgs == 0 })
	}))
	assert.Empty(t, result.Losses)
	state := restored(t, result).info(streams.Log).State
	assert.Equal(t, []uint64{0, 201, 200}, []uint64{state.Msgs, state.FirstSeq, state.LastSeq})
}

func TestHolesStayHolesAndAreReportedUntilTheyAreAccepted(t *testing.T) {
	t.Parallel()
	source := newInstallation(t).allowLosses()
	source.publishEvents(10)
	source.lose(3, 5, 6, 10)

	result := source.backUp(noProgress)
	assert.Equal(t, []string{"LEDGER had lost these sequences, so the backup does not have them: 3, 5-6, 10."}, result.Losses)
	target := restored(t, result)
	assert.Equal(t, source.messages(streams.Log), target.messages(streams.Log))
	assert.EqualValues(t, 11, target.publish("ledger.acme.a.b", "new", nil))

	register := damage.NewRegister(source.js, slog.New(slog.DiscardHandler))
	require.NoError(t, register.AddMissing(t.Context(), streams.Log, roaring64.BitmapOf(3, 5, 6, 10)))
	incidents, err := register.All(t.Context())
	require.NoError(t, err)
	assert.Contains(t, strings.Join(source.backUp(noProgress).Losses, "\n"), incidents[0].ID)

	accepted, err := register.Accept(t.Context(), incidents[0].ID)
	require.NoError(t, err)
	result = source.backUp(noProgress)
	assert.Empty(t, result.Losses)
	incidents, err = damage.NewRegister(restored(t, result).js, slog.New(slog.DiscardHandler)).All(t.Context())
	require.NoError(t, err)
	assert.Equal(t, damage.Incidents{accepted}, incidents)
}

func TestAMissingStreamIsALossUnlessAnEarlierReleaseDidNotHaveIt(t *testing.T) {
	t.Parallel()
	source := newInstallation(t)
	require.NoError(t, source.js.DeleteStream(t.Context(), "KV_"+streams.Copies))
	assert.Empty(t, source.backUp(noProgress).Losses)
	require.NoError(t, source.js.DeleteStream(t.Context(), "KV_"+streams.Keys))
	assert.Equal(t, []string{"The stream KV_LEDGERHOOK_KEYS was missing, so the backup does not have it."}, source.backUp(noProgress).Losses)
}

func TestWhatDescribesTheProcessesOrTheStorageIsLeftOut(t *testing.T) {
	t.Parallel()
	source := newInstallation(t)
	for _, key := range []string{"lease.ep", "audit.position", "marks.streams", "finding.LEDGER.replica", "damage.dmg_1", "encryption", "source.blnk"} {
		source.put(streams.State, key, "x")
		source.put(streams.Copies, streams.State+"."+key, "x")
	}
	source.put(streams.Sessions, "token", "x")
	source.put(streams.EventTypes, "audit.passed", "x")

	target := restored(t, source.backUp(noProgress))
	assert.Equal(t, map[string]string{"damage.dmg_1": "x", "encryption": "x", "source.blnk": "x"}, target.values(streams.State))
	assert.Len(t, target.values(streams.Copies), 3)
	assert.Empty(t, target.values(streams.Sessions))
	assert.Equal(t, map[string]string{"audit.passed": "x"}, target.values(streams.EventTypes))
}

func TestAStoppedBucketIsStillStopped(t *testing.T) {
	t.Parallel()
	source := newInstallation(t)
	keys := store.NewBucket[string](source.js, streams.Keys).WithCopies()
	_, err := keys.Put(t.Context(), "key", "valid", 0)
	require.NoError(t, err)
	require.NoError(t, keys.Stop(t.Context()))

	_, _, err = store.NewBucket[string](restored(t, source.backUp(noProgress)).js, streams.Keys).WithCopies().Get(t.Context(), "key")
	require.ErrorIs(t, err, store.ErrDamaged)
}

func TestARecordThatOnlyItsCopyStillHasIsNotLost(t *testing.T) {
	t.Parallel()
	source := newInstallation(t)
	_, err := store.NewBucket[string](source.js, streams.Endpoints).WithCopies().Put(t.Context(), "ep", "the URL", 0)
	require.NoError(t, err)
	require.NoError(t, store.NewStream(source.js, "KV_"+streams.Endpoints).Purge(t.Context(), ">"))

	record, _, err := store.NewBucket[string](restored(t, source.backUp(noProgress)).js, streams.Endpoints).WithCopies().Get(t.Context(), "ep")
	require.NoError(t, err)
	assert.Equal(t, "the URL", record)
}

func TestABackupThatFailsLeavesNoFile(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	to, err := backup.NewDestination(dir)
	require.NoError(t, err)

	_, err = backup.Take(t.Context(), newEmptyAccount(t).js, to, "v-test", noProgress)
	require.ErrorContains(t, err, "there is nothing to back up")

	source := newInstallation(t)
	source.publishEvents(200)
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	_, err = backup.Take(ctx, source.js, to, "v-test", during(t, "Reading "+streams.Log, cancel))
	require.ErrorIs(t, err, context.Canceled)

	left, err := os.ReadDir(dir)
	require.NoError(t, err)
	assert.Empty(t, left)
}

func TestABackupGoesOnWhenNATSRestarts(t *testing.T) {
	t.Parallel()
	server := testbed.StartNATS(t)
	source := account{t: t, js: testbed.Connect(t, server.URL)}
	_, err := streams.Ensure(t.Context(), source.js, streams.Settings{})
	require.NoError(t, err)
	source.publishEvents(200)
	result := source.backUp(during(t, "Reading "+streams.Log, func() {
		server.Stop()
		server.Start()
	}))
	assert.Empty(t, result.Losses)
	assert.Equal(t, source.messages(streams.Log), restored(t, result).messages(streams.Log))
}

func TestARecordThatTheServerCountsButCannotReadIsALoss(t *testing.T) {
	t.Parallel()
	server := testbed.StartNATS(t)
	source := account{t: t, js: testbed.Connect(t, server.URL)}
	_, err := streams.Ensure(t.Context(), source.js, streams.Settings{})
	require.NoError(t, err)
	for _, key := range []string{"a", "b", "c"} {
		source.put(streams.Positions, key, "value of "+key)
	}
	server.Stop()
	block := filepath.Join(server.Options.StoreDir, "jetstream", "$G", "streams", "KV_"+streams.Positions, "msgs", "1.blk")
	content, err := os.ReadFile(block)
	require.NoError(t, err)
	require.NoError(t, os.WriteFile(block, bytes.Replace(content, []byte("value of b"), []byte("value of x"), 1), 0o600))
	server.Start()
	testbed.Eventually(t, "the connection", func() bool { return source.js.Conn().FlushTimeout(time.Second) == nil })

	result := source.backUp(noProgress)
	assert.Equal(t, []string{"NATS could not read 1 of the messages of KV_LEDGERHOOK_POSITIONS, so the backup does not have them."}, result.Losses)
	assert.Equal(t, map[string]string{"a": "value of a", "c": "value of c"}, restored(t, result).values(streams.Positions))
}

func TestABackupGoesOnWhenTheLogsLeaderIsLost(t *testing.T) {
	t.Parallel()
	source, nodes := newCluster(t)
	_, err := streams.Ensure(t.Context(), source.js, streams.Settings{Replicas: 3})
	require.NoError(t, err)
	source.publishEvents(200)
	events, leader := source.messages(streams.Log), source.info(streams.Log).Cluster.Leader
	result := source.backUp(during(t, "Reading "+streams.Log, func() {
		for _, node := range nodes {
			if node.Name() == leader {
				node.Stop()
			}
		}
	}))
	assert.Empty(t, result.Losses)
	assert.Equal(t, events, restored(t, result).messages(streams.Log))
}
