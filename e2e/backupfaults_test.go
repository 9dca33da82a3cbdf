package e2e

import (
	"bytes"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/delivery/attempt"
	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
	"github.com/ledgerhook/ledgerhook/streams"
)

func TestABadFileIsRefusedWithItsCauseBeforeAnythingIsChanged(t *testing.T) {
	t.Parallel()
	a := serve(t, nil)
	a.flood("", "a.b", "saved", 100)
	path := a.takeBackup()
	whole, err := os.ReadFile(path)
	require.NoError(t, err)
	flipped := slices.Clone(whole)
	flipped[len(flipped)/3] ^= 4

	server := testbed.StartNATS(t)
	folder, account := newApp(t, env{"DATA_DIR": filepath.Join(t.TempDir(), "data")}), newApp(t, env{"NATS_URL": server.URL})
	for cause, content := range map[string][]byte{
		"probably truncated":             whole[:len(whole)/2],
		"do not match its checksum":      flipped,
		"the file is empty":              nil,
		"it is not a Ledgerhook backup;": []byte(`{"event":"a.b","data":{}}`),
	} {
		bad := writeFile(t, "bad.backup", content)
		for _, r := range []result{folder.run("", "restore", bad), account.run("", "restore", bad), folder.run("", "restore", "--dry-run", bad)} {
			assert.Equal(t, 1, r.code, cause)
			assert.Contains(t, r.stderr, cause)
		}
	}
	dry := folder.run("", "restore", "--dry-run", path)
	assert.Zero(t, dry.code, dry.stderr)
	assert.Regexp(t, `LEDGER +100 +1-100`, dry.stdout)

	assert.NoDirExists(t, folder.env["DATA_DIR"])
	info, err := account.nats().AccountInfo(t.Context())
	require.NoError(t, err)
	assert.Zero(t, info.Streams)
}

func TestNeitherCommandOverwritesAnything(t *testing.T) {
	t.Parallel()
	a := serve(t, nil)
	path := a.takeBackup()
	a.flood("", "a.b", "later", 3)
	requireRefused := func(cause string, r result) {
		t.Helper()
		require.Equal(t, 1, r.code, r.stdout)
		require.Contains(t, r.stderr, cause)
	}
	requireRefused("never replaces a file", a.run("", "backup", path))
	requireRefused("another ledgerhook is using this folder", a.run("", "restore", path))
	requireRefused("needs an empty NATS account", command(t, env{"NATS_URL": "nats://" + a.env["NATS_LISTEN"]}, "", "restore", path))
	a.stop()
	before := filesIn(t, a.env["DATA_DIR"])
	requireRefused("needs an empty data folder", a.run("", "restore", path))
	assert.True(t, maps.EqualFunc(before, filesIn(t, a.env["DATA_DIR"]), bytes.Equal), "the folder has changed")
	assert.Len(t, a.start().logged("a.b"), 3)
}

func TestABackupDoesNotGuessBetweenAStoppedFolderAndARunningServer(t *testing.T) {
	t.Parallel()
	stopped, running := serve(t, nil), serve(t, nil)
	stopped.stop()
	r := command(t, env{"DATA_DIR": stopped.env["DATA_DIR"], "NATS_LISTEN": running.env["NATS_LISTEN"]}, "", "backup", t.TempDir())
	assert.Equal(t, 1, r.code)
	assert.Contains(t, r.stderr, "it is not clear what to back up")
}

func TestABackupOfTheWrongFolderLeavesItEmpty(t *testing.T) {
	t.Parallel()
	a := newApp(t, nil)
	r := a.run("", "backup", t.TempDir())
	assert.Equal(t, 1, r.code)
	assert.Contains(t, r.stderr, "cannot reach NATS")
	assert.Empty(t, filesIn(t, a.env["DATA_DIR"]))
}

func TestAKilledRestoreIsNotTakenForAnInstallationAndCanBeRunAgain(t *testing.T) {
	t.Parallel()
	const events = 20_000
	source := serveUnderLoad(t, env{"SYNC": "2m"})
	source.flood("", "a.b", "saved", events)
	path := source.takeBackup()
	source.stop()

	server := testbed.StartNATS(t)
	folder, account := newApp(t, nil), newApp(t, env{"NATS_URL": server.URL})
	for a, storage := range map[*app]string{folder: filepath.Join(folder.env["DATA_DIR"], "restoring"), account: server.Options.StoreDir} {
		restore := spawn(t, plainBinary, a.env, "", "restore", path)
		// This is the first stream to be restored, and the log with its many events is the last.
		testbed.Eventually(t, "the restore to begin", func() bool {
			_, err := os.Stat(filepath.Join(storage, "jetstream", "$G", "streams", streams.Attempts, "meta.sum"))
			return err == nil
		})
		restore.kill()
		require.NotContains(t, restore.stdout.String(), "Restored.")

		for _, args := range [][]string{{"serve"}, {"streams", "apply"}, {"backup", t.TempDir()}} {
			r := a.run("", args...)
			assert.Equal(t, 1, r.code, args)
			assert.Regexp(t, "restore.* has not finished", r.stderr)
		}
		a.binary = plainBinary
		assert.Len(t, a.restoreFrom(path).start().logged("a.b"), events)
	}
}

func TestABackupOfADamagedFolderNamesTheLossAndSoDoesItsRestore(t *testing.T) {
	t.Parallel()
	receiver, a := testbed.NewReceiver(t, nil), serve(t, nil)
	id := a.createEndpoint("acme", receiver.URL, `,"active":false`)
	for _, data := range []string{`"first"`, `"to be damaged"`, `"third"`} {
		a.emitFor("acme", "a.b", data)
	}
	a.stop()
	block := filepath.Join(a.env["DATA_DIR"], "jetstream", "$G", "streams", streams.Log, "msgs", "1.blk")
	content, err := os.ReadFile(block)
	require.NoError(t, err)
	require.NoError(t, os.WriteFile(block, bytes.Replace(content, []byte("to be damaged"), []byte("is so damaged"), 1), 0o600))

	const loss = "LEDGER had lost these sequences, so the backup does not have them: 2."
	path := filepath.Join(t.TempDir(), "damaged.backup")
	r := a.run("", "backup", path)
	assert.Equal(t, 1, r.code)
	assert.Contains(t, r.stderr, loss)
	assert.Contains(t, r.stderr, "LEDGER was damaged (dmg_")

	restored := newApp(t, nil)
	r = restored.run("", "restore", path)
	require.Zero(t, r.code, r.stderr)
	assert.Contains(t, r.stdout, loss)
	restored.start().patch("acme", id, `{"active":true}`)
	restored.waitForState(id, attempt.Delivered, 2)
	assert.ElementsMatch(t, []uint64{1, 3}, sequencesOf(receiver.Requests()))
	assert.Equal(t, 1, restored.run("", "audit").code)
	assert.Equal(t, 1, restored.run("", "damage").code)
	require.Zero(t, restored.run("", "damage", "accept").code)
	assert.FileExists(t, restored.takeBackup(), "a loss that has been accepted fails no backup")
}
