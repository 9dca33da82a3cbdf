package backup_test

import (
	"bytes"
	"crypto/sha256"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/ops/backup"
)

func smallBackup(t *testing.T) []byte {
	t.Helper()
	source := newInstallation(t)
	source.publishEvents(20)
	content, err := os.ReadFile(source.backUp(noProgress).Path)
	require.NoError(t, err)
	return content
}

// refusal returns the error for a file that must be refused.
func refusal(t *testing.T, path string) error {
	t.Helper()
	_, err := backup.Open(t.Context(), path, noProgress)
	require.Error(t, err)
	return err
}

func fileWith(t *testing.T, content []byte) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "file")
	require.NoError(t, os.WriteFile(path, content, 0o600))
	return path
}

func TestAFlippedBitInAnyByteIsRefusedAsDamage(t *testing.T) {
	t.Parallel()
	content := smallBackup(t)
	file, err := os.OpenFile(fileWith(t, content), os.O_WRONLY, 0)
	require.NoError(t, err)
	defer file.Close()
	for i, original := range content {
		_, err := file.WriteAt([]byte{original ^ 1<<(i%8)}, int64(i))
		require.NoError(t, err)
		require.ErrorIs(t, refusal(t, file.Name()), backup.ErrDamaged, "byte %d", i)
		_, err = file.WriteAt([]byte{original}, int64(i))
		require.NoError(t, err)
	}
}

func TestAFileThatIsCutAtAnyLengthIsRefused(t *testing.T) {
	t.Parallel()
	content := smallBackup(t)
	path, firstLine := fileWith(t, content), bytes.IndexByte(content, '\n')
	for length := range slices.Backward(content) {
		require.NoError(t, os.Truncate(path, int64(length)))
		if length >= firstLine {
			require.ErrorContains(t, refusal(t, path), "truncated", "%d bytes", length)
		} else {
			require.ErrorIs(t, refusal(t, path), backup.ErrNotBackup, "%d bytes", length)
		}
	}
}

func TestWhatIsNoBackupIsRefusedWithItsCause(t *testing.T) {
	t.Parallel()
	assert.ErrorContains(t, refusal(t, fileWith(t, nil)), "the file is empty")
	assert.ErrorContains(t, refusal(t, fileWith(t, bytes.Repeat([]byte("\x1f\x8b\x08"), 100))), "not a Ledgerhook backup; if it was compressed")
	assert.ErrorContains(t, refusal(t, t.TempDir()), "not a regular file")
	assert.ErrorIs(t, refusal(t, filepath.Join(t.TempDir(), "absent")), os.ErrNotExist)
}

func TestARightChecksumDoesNotExcuseWrongContents(t *testing.T) {
	t.Parallel()
	content := smallBackup(t)
	// Each edit keeps the length, so that the offsets stay right.
	for _, edit := range []struct{ from, to, cause string }{
		{from: "ledgerhook backup 1", to: "ledgerhook backup 2", cause: "file format 2 and this release knows up to 1"},
		{from: `"storage_format":2`, to: `"storage_format":9`, cause: "storage format 9"},
		{from: `"messages":20`, to: `"messages":21`, cause: "LEDGER has 20 messages, and should have 21"},
		{from: `"last_seq":20`, to: `"last_seq":19`, cause: "sequence 20 is out of order"},
		{from: `"name":"LEDGER"`, to: `"name":"ORDERS"`, cause: "does not have the stream LEDGER"},
		{from: `"name":"LEDGERHOOK_ASIDE"`, to: `"name":"SOMEONE_ELSES_ID"`, cause: "is not one of Ledgerhook's"},
		{from: `{"release"`, to: `["release"`, cause: "read its manifest"},
	} {
		edited := bytes.Replace(content[:len(content)-sha256.Size], []byte(edit.from), []byte(edit.to), 1)
		checksum := sha256.Sum256(edited)
		assert.ErrorContains(t, refusal(t, fileWith(t, slices.Concat(edited, checksum[:]))), edit.cause)
	}
}
