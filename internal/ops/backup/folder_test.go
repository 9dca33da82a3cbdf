package backup_test

import (
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/ops/backup"
)

func TestADestinationMustBeANewFileInAFolderThatExists(t *testing.T) {
	t.Parallel()
	for path, cause := range map[string]string{
		"":                               "is empty",
		fileWith(t, []byte("precious")):  "never replaces a file",
		t.TempDir() + "/absent/a.backup": "there is no folder",
		t.TempDir() + "/absent/":         "there is no folder",
	} {
		_, err := backup.NewDestination(path)
		assert.ErrorContains(t, err, cause)
	}
}

func TestPruneKeepsTheNewestAndNeverGivesUpACompleteBackupForAnIncompleteOne(t *testing.T) {
	t.Parallel()
	dir, source := t.TempDir(), newInstallation(t).allowLosses()
	source.publishEvents(3)
	const oldest, older = "ledgerhook-20200101T000000.000Z.backup", "ledgerhook-20200102T000000.000Z.backup"
	for _, name := range []string{oldest, older, "monday.backup"} {
		require.NoError(t, os.WriteFile(filepath.Join(dir, name), nil, 0o600))
	}
	to, err := backup.NewDestination(dir)
	require.NoError(t, err)
	takeAndPrune := func(keep int) (path string, removed []string) {
		result, err := backup.Take(t.Context(), source.js, to, "v-test", noProgress)
		require.NoError(t, err)
		removed, err = backup.Prune(result, keep)
		require.NoError(t, err)
		return result.Path, removed
	}

	complete, removed := takeAndPrune(2)
	assert.Equal(t, []string{filepath.Join(dir, oldest)}, removed)
	info, err := os.Stat(complete)
	require.NoError(t, err)
	assert.Equal(t, os.FileMode(0o600), info.Mode())
	assert.ErrorContains(t, refusal(t, dir), filepath.Base(complete)+"\n"+older)

	source.lose(2)
	incomplete, removed := takeAndPrune(1)
	assert.Contains(t, incomplete, "-incomplete.backup")
	assert.Empty(t, removed)
	_, removed = takeAndPrune(1)
	assert.Equal(t, []string{incomplete}, removed)
}

func TestOnlyATemporaryFileThatIsLongUnchangedIsRemoved(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	for name, age := range map[string]time.Duration{".ledgerhook-partial-old": 24 * time.Hour, ".ledgerhook-partial-new": time.Minute, "other": 24 * time.Hour} {
		require.NoError(t, os.WriteFile(filepath.Join(dir, name), nil, 0o600))
		require.NoError(t, os.Chtimes(filepath.Join(dir, name), time.Time{}, time.Now().Add(-age)))
	}
	to, err := backup.NewDestination(dir)
	require.NoError(t, err)
	require.NoError(t, to.RemoveAbandoned())
	left, err := filepath.Glob(filepath.Join(dir, "*"))
	require.NoError(t, err)
	assert.Equal(t, []string{filepath.Join(dir, ".ledgerhook-partial-new"), filepath.Join(dir, "other")}, left)
}
