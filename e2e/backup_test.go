package e2e

import (
	"fmt"
	"io/fs"
	"net/http"
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/delivery/attempt"
	"github.com/ledgerhook/ledgerhook/internal/platform/damage"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
	"github.com/ledgerhook/ledgerhook/streams"
)

// takeBackup runs `ledgerhook backup`, and returns the file.
func (a *app) takeBackup() string {
	a.t.Helper()
	path := filepath.Join(a.t.TempDir(), "test.backup")
	r := a.run("", "backup", path)
	require.Zero(a.t, r.code, r.stderr)
	return path
}

// restoreFrom runs `ledgerhook restore`.
func (a *app) restoreFrom(path string) *app {
	a.t.Helper()
	r := a.run("", "restore", path)
	require.Zero(a.t, r.code, r.stderr)
	return a
}

// filesIn returns the content of every file below a folder, by its path.
func filesIn(t *testing.T, dir string) map[string][]byte {
	t.Helper()
	files := map[string][]byte{}
	require.NoError(t, filepath.WalkDir(dir, func(path string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() {
			files[path], err = os.ReadFile(path)
		}
		return err
	}))
	return files
}

func TestEachBackupUnderTrafficRestoresToAnInstallationThatFinishesItsWork(t *testing.T) {
	t.Parallel()
	source := serveUnderLoad(t, nil)
	b := startBank(t, source)
	backups := []bankBackup{b.backUp(), b.backUp(), b.backUp()}
	b.close()
	for _, backup := range backups {
		b.requireResumes(newApp(t, nil), backup)
	}
}

// It runs alone. The backup makes one request for each retry, and a cluster that is short of processor time both
// responds slowly and piles up retries.
func TestAClusterIsBackedUpUnderTrafficAndRestoredToTheEmbeddedServer(t *testing.T) {
	_, url := testbed.StartCluster(t)
	b := startBank(t, serveUnderLoad(t, env{"NATS_URL": url, "REPLICAS": "3"}))
	backup := b.backUp()
	b.close()
	b.requireResumes(newApp(t, nil), backup)
}

func TestAnInstallationMovesFromTheEmbeddedServerToACluster(t *testing.T) {
	t.Parallel()
	b := startBank(t, serveUnderLoad(t, nil))
	b.waitForMore()
	b.close()
	backup, sentBefore := b.backUp(), b.accepted(0)

	_, url := testbed.StartCluster(t)
	moved, requestsBefore := newApp(t, env{"NATS_URL": url, "REPLICAS": "3"}), b.receiver.Count()
	b.requireResumes(moved, backup)
	for path, sequences := range b.accepted(requestsBefore) {
		for _, sequence := range sequences {
			require.NotContains(t, sentBefore[path], sequence, "the move has repeated a delivery to %s", path)
		}
	}
	for info := range moved.nats().ListStreams(t.Context()).Info() {
		assert.Equal(t, 3, info.Config.Replicas, info.Config.Name)
	}
}

func TestEventsBehindAStuckOneGoOnceAndInOrderAfterARestore(t *testing.T) {
	t.Parallel()
	receiver, a := testbed.NewReceiver(t, refusing("stuck", http.StatusInternalServerError)), serve(t, nil)
	id := a.createEndpoint("acme", receiver.URL, `,"order_by":["data.account"],"retry_schedule":["1h"]`)
	for _, data := range []string{`{"account":"a","stuck":1}`, `{"account":"a"}`, `{"account":"a"}`, `{"account":"b"}`} {
		a.emitFor("acme", "a.b", data)
	}
	// The blocked events have then moved to the retry stream, while the stored position is still before them.
	a.waitUntilIdle(id)
	path := a.takeBackup()
	a.stop()
	require.Equal(t, 2, receiver.Count())

	receiver.SetResponder(nil)
	restored := newApp(t, nil).restoreFrom(path).start()
	restored.emitFor("acme", "a.b", `{"account":"a"}`)
	restored.emitFor("acme", "a.b", `{"account":"b"}`)
	restored.waitForState(id, attempt.Delivered, 2)
	restored.mustCall(http.MethodPost, "/v1/endpoints/"+id+"/retry-now", "")
	testbed.Eventually(t, "every event", func() bool { return restored.audit(id) == figures{6, 6} })
	restored.waitForRetries(0)
	assert.Equal(t, []uint64{6, 1, 2, 3, 5}, sequencesOf(receiver.Requests()[2:]))
}

func TestARunningReplayGoesOnAfterARestore(t *testing.T) {
	t.Parallel()
	const events = 30
	receiver, a := testbed.NewReceiver(t, nil), serve(t, nil)
	id := a.createEndpoint("acme", receiver.URL, "")
	a.flood("acme", "a.b", "replayed", events)
	a.waitForState(id, attempt.Delivered, events)
	a.replay(id, "--from-seq", "1", "--rate", "5", "--detach")
	a.waitForState(id, attempt.Delivered, events+3)
	a.stop()

	newApp(t, nil).restoreFrom(a.takeBackup()).start().waitForState(id, attempt.Delivered, 2*events)
	for webhookID, requests := range receiver.ByID() {
		assert.Len(t, requests, 2, webhookID)
	}
}

func TestARestoreBringsBackRevokedKeysAndFormerURLsButNoSecretOrSession(t *testing.T) {
	t.Parallel()
	receiver, a := testbed.NewReceiver(t, nil), serve(t, nil)
	id := a.createEndpoint("acme", receiver.URL+"/former", "")
	secret := a.secret("acme", id)
	revokedBeforeID, revokedBefore := a.createKey("acme")
	revokedAfterID, revokedAfter := a.createKey("acme")
	a.link("acme", revokedAfter, false)
	require.NoError(t, a.goClient("acme", a.key).RevokeKey(t.Context(), revokedBeforeID))
	path := a.takeBackup()
	require.NoError(t, a.goClient("acme", a.key).RevokeKey(t.Context(), revokedAfterID))
	a.patch("acme", id, fmt.Sprintf(`{"url":%q}`, receiver.URL+"/current"))
	a.stop()

	restored := newApp(t, nil)
	r := restored.run("", "restore", path)
	require.Zero(t, r.code, r.stderr)
	assert.Contains(t, r.stdout, "revoked keys work again")
	for name, content := range filesIn(t, restored.env["DATA_DIR"]) {
		for _, text := range []string{apiKey, signingSecret, encryptionKey, secret, revokedAfter} {
			assert.NotContains(t, string(content), text, name)
		}
	}
	restored.start()
	statusWith := func(key string) int {
		return restored.call(http.MethodGet, endpointsOf("acme"), "", "Authorization", "Bearer "+key).status
	}
	assert.Equal(t, http.StatusUnauthorized, statusWith(revokedBefore))
	assert.Equal(t, http.StatusOK, statusWith(revokedAfter))
	_, err := store.NewStream(restored.nats(), "KV_"+streams.Sessions).Last(t.Context(), ">")
	assert.ErrorIs(t, err, store.ErrNotFound)
	restored.emitFor("acme", "a.b", "{}")
	got := receiver.Wait(1)[0]
	assert.Equal(t, "/former", got.Path)
	assert.NoError(t, verifyStandard(got, secret))
}

func TestALogWhoseStartHasExpiredIsNotTakenForDamagedAfterARestore(t *testing.T) {
	t.Parallel()
	receiver, a := testbed.NewReceiver(t, nil), serve(t, env{"RETENTION": "1s"})
	a.flood("acme", "a.b", "expired", 3)
	testbed.Eventually(t, "the events to expire", func() bool { return len(a.logged("a.b")) == 0 })
	path := a.takeBackup()
	a.stop()

	restored := newApp(t, env{"RETENTION": "1h"}).restoreFrom(path).start()
	id := restored.createEndpoint("acme", receiver.URL, "")
	assert.EqualValues(t, 4, restored.emitFor("acme", "a.b", "{}"))
	restored.waitForState(id, attempt.Delivered, 1)
	audit := restored.run("", "audit")
	assert.Zero(t, audit.code, audit.stdout+audit.stderr)
	assert.Empty(t, printed[damage.Incidents](restored, "damage"))
}

func TestEveryReleasedDataFolderCanBeBackedUpAndRestored(t *testing.T) {
	t.Parallel()
	for format := 1; format <= streams.Format; format++ {
		receiver := testbed.NewReceiver(t, nil)
		old, restored := fixtureApp(t, receiver), fixtureApp(t, receiver)
		f := unpackFixture(t, format, old.env["DATA_DIR"])
		for _, name := range []string{"api_key", "signing_secret", "encryption_key"} {
			require.NoError(t, os.Rename(filepath.Join(old.env["DATA_DIR"], name), filepath.Join(restored.env["DATA_DIR"], name)))
		}
		restored.key = f.APIKey
		f.goOn(t, restored.restoreFrom(old.takeBackup()).start(), receiver)
	}
}

func TestBlnksTransactionsSinceTheBackupArePublishedAgain(t *testing.T) {
	t.Parallel()
	pg := blnkWithAccounts(t)
	a := serve(t, env{"BLNK_DATABASE_URL": pg.URL}).withoutDeduplication()
	payEach(pg, 1, 5)
	a.waitUntilRead()
	path := a.takeBackup()
	payEach(pg, 6, 10)
	a.waitUntilRead()
	a.waitUntilRead() // the slot has been told of the first by the second
	a.stop()
	newApp(t, env{"BLNK_DATABASE_URL": pg.URL}).restoreFrom(path).start().requireSameAsBlnk(pg)
}

func TestKeepRemovesTheOldestBackupsOfAFolder(t *testing.T) {
	t.Parallel()
	a, dir := serve(t, nil), t.TempDir()
	for range 3 {
		r := a.run("", "backup", "--keep", "2", dir)
		require.Zero(t, r.code, r.stderr)
	}
	assert.Len(t, filesIn(t, dir), 2)
	assert.Equal(t, 2, a.run("", "backup", "--keep", "0", dir).code)
	assert.Equal(t, 2, a.run("", "backup", "--keep", "2", filepath.Join(dir, "file")).code)
}
