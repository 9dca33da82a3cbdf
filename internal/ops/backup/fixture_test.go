package backup_test

import (
	"fmt"
	"path/filepath"
	"strings"
	"testing"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/ops/backup"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
	"github.com/ledgerhook/ledgerhook/streams"
)

func noProgress(string, uint64, uint64) {}

// during returns a Progress that calls act once, after the first message of the step. A test uses it to change the
// streams at an exact point of a backup or a restore.
func during(t *testing.T, step string, act func()) backup.Progress {
	t.Helper()
	acted := false
	t.Cleanup(func() { require.True(t, acted, "there was no step %q", step) })
	return func(current string, _, _ uint64) {
		if current == step && !acted {
			acted = true
			act()
		}
	}
}

// An account is a NATS account, with or without an installation.
type account struct {
	t  *testing.T
	js jetstream.JetStream
}

func newInstallation(t *testing.T) account {
	t.Helper()
	return account{t: t, js: testbed.Streams(t, streams.Settings{})}
}

func newEmptyAccount(t *testing.T) account {
	t.Helper()
	return account{t: t, js: testbed.Connect(t, testbed.StartNATS(t).URL)}
}

func (a account) publish(subject, data string, header nats.Header) uint64 {
	a.t.Helper()
	ack, err := a.js.PublishMsg(a.t.Context(), &nats.Msg{Subject: subject, Data: []byte(data), Header: header})
	require.NoError(a.t, err)
	return ack.Sequence
}

func (a account) publishEvents(n int) {
	a.t.Helper()
	for i := range n {
		a.publish("ledger.acme.a.b", fmt.Sprintf(`{"n":%d}`, i), nil)
	}
}

func (a account) put(bucket, key, value string) {
	a.t.Helper()
	a.publish("$KV."+bucket+"."+key, value, nil)
}

// values returns what a bucket has, by key.
func (a account) values(bucket string) map[string]string {
	a.t.Helper()
	values := map[string]string{}
	for _, msg := range a.messages("KV_" + bucket) {
		values[strings.TrimPrefix(msg.Subject, "$KV."+bucket+".")] = string(msg.Data)
	}
	return values
}

func (a account) messages(stream string) (all []*store.Message) {
	a.t.Helper()
	for msg, err := range store.NewStream(a.js, stream).Walk(a.t.Context(), ">") {
		require.NoError(a.t, err)
		all = append(all, msg)
	}
	return all
}

func (a account) info(stream string) *jetstream.StreamInfo {
	a.t.Helper()
	info, err := store.NewStream(a.js, stream).Info(a.t.Context())
	require.NoError(a.t, err)
	return info
}

func (a account) streamNames() (names []string) {
	a.t.Helper()
	list := a.js.StreamNames(a.t.Context())
	for name := range list.Name() {
		names = append(names, name)
	}
	require.NoError(a.t, list.Err())
	return names
}

// lose removes messages of the log, as damage would. The log must be from allowLosses.
func (a account) lose(sequences ...uint64) {
	a.t.Helper()
	for _, sequence := range sequences {
		require.NoError(a.t, store.NewStream(a.js, streams.Log).Delete(a.t.Context(), sequence))
	}
}

// allowLosses replaces the empty log with one from which messages can be deleted.
func (a account) allowLosses() account {
	a.t.Helper()
	config := a.info(streams.Log).Config
	config.DenyDelete = false
	require.NoError(a.t, a.js.DeleteStream(a.t.Context(), streams.Log))
	_, err := a.js.CreateStream(a.t.Context(), config)
	require.NoError(a.t, err)
	return a
}

func (a account) backUp(progress backup.Progress) backup.Result {
	a.t.Helper()
	to, err := backup.NewDestination(filepath.Join(a.t.TempDir(), "test.backup"))
	require.NoError(a.t, err)
	result, err := backup.Take(a.t.Context(), a.js, to, "v-test", progress)
	require.NoError(a.t, err)
	return result
}

func newRestore(t *testing.T, from backup.Result, settings streams.Settings, progress backup.Progress) *backup.Restore {
	t.Helper()
	file, err := backup.Open(t.Context(), from.Path, noProgress)
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, file.Close()) })
	return backup.NewRestore(file, settings, progress)
}

func (a account) restore(from backup.Result, settings streams.Settings) account {
	a.t.Helper()
	r := newRestore(a.t, from, settings, noProgress)
	require.NoError(a.t, r.Load(a.t.Context(), a.js))
	require.NoError(a.t, r.Commit(a.t.Context(), a.js))
	return a
}

// restored restores a backup into a new server.
func restored(t *testing.T, from backup.Result) account {
	t.Helper()
	return newEmptyAccount(t).restore(from, streams.Settings{})
}
