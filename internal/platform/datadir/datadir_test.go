package datadir_test

import (
	"os"
	"path/filepath"
	"strconv"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/platform/datadir"
	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
	"github.com/ledgerhook/ledgerhook/streams"
)

// folderWithStreams returns a folder whose log has the format, and the path of its format file.
func folderWithStreams(t *testing.T, format int) (dir datadir.Dir, formatPath string) {
	t.Helper()
	server := testbed.StartNATS(t)
	js := testbed.Connect(t, server.URL)
	_, err := streams.Ensure(t.Context(), js, streams.Settings{})
	require.NoError(t, err)
	log, err := js.Stream(t.Context(), streams.Log)
	require.NoError(t, err)
	config := log.CachedInfo().Config
	config.Metadata["ledgerhook.format"] = strconv.Itoa(format)
	_, err = js.UpdateStream(t.Context(), config)
	require.NoError(t, err)
	server.Stop()
	return datadir.Dir(server.Options.StoreDir), filepath.Join(server.Options.StoreDir, "format")
}

func TestAFormatFileWithoutAFormatIsWrittenAgain(t *testing.T) {
	t.Parallel()
	dir, path := folderWithStreams(t, streams.Format)
	assert.True(t, dir.FormatIsDamaged(), "it is missing")
	for _, content := range []string{"", "\x00\x00", "q\n", "0\n", "1*", "\xb1\n"} {
		require.NoError(t, os.WriteFile(path, []byte(content), 0o600))
		assert.True(t, dir.FormatIsDamaged(), "%q", content)
		unlock, err := dir.Lock()
		require.NoError(t, err, "%q", content)
		require.NoError(t, unlock())
		assert.Equal(t, strconv.Itoa(streams.Format)+"\n", string(readFile(t, path)))
		assert.False(t, dir.FormatIsDamaged())
	}
}

func TestAHigherFormatThanTheStreamsHaveIsCalledDamage(t *testing.T) {
	t.Parallel()
	dir, path := folderWithStreams(t, streams.Format)
	require.NoError(t, os.WriteFile(path, []byte("9\n"), 0o600))
	_, err := dir.Lock()
	require.ErrorContains(t, err, "the file is probably damaged")
	require.NoError(t, os.Remove(path))
	unlock, err := dir.Lock()
	require.NoError(t, err)
	require.NoError(t, unlock())
}

func TestNewerStreamsAreRefusedAlsoIfTheFormatFileIsDamaged(t *testing.T) {
	t.Parallel()
	dir, path := folderWithStreams(t, 9)
	for _, content := range []string{"9\n", "y\n", ""} {
		require.NoError(t, os.WriteFile(path, []byte(content), 0o600))
		_, err := dir.Lock()
		require.ErrorContains(t, err, "it has format 9")
		assert.Equal(t, content, string(readFile(t, path)))
	}
}

func TestDamageToTheLockFileLetsNoSecondProcessIn(t *testing.T) {
	t.Parallel()
	dir := datadir.Dir(t.TempDir())
	path := filepath.Join(string(dir), "lock")
	require.NoError(t, os.WriteFile(path, []byte("\xff\x00"), 0o600))
	unlock, err := dir.Lock()
	require.NoError(t, err)
	require.NoError(t, os.Remove(path))
	_, err = dir.Lock()
	require.ErrorContains(t, err, "another ledgerhook is using this folder")

	require.NoError(t, unlock())
	unlock, err = dir.Lock()
	require.NoError(t, err)
	require.NoError(t, unlock())
}

func TestOnlyAMigrationRaisesTheFormatOfAFolder(t *testing.T) {
	t.Parallel()
	dir := datadir.Dir(t.TempDir())
	path := filepath.Join(string(dir), "format")
	require.NoError(t, os.WriteFile(path, []byte("1\n"), 0o600))
	unlock, err := dir.Lock()
	require.NoError(t, err)
	assert.Equal(t, "1\n", string(readFile(t, path)))
	require.NoError(t, dir.RaiseFormat())
	assert.Equal(t, strconv.Itoa(streams.Format)+"\n", string(readFile(t, path)))
	require.NoError(t, unlock())
}
