package datadir_test

import (
	"errors"
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/platform/datadir"
)

func createStream(in datadir.Dir, name string) error {
	return os.MkdirAll(filepath.Join(string(in), "jetstream", name), 0o700)
}

func TestAFolderCannotBeUsedBetweenAnInterruptedRestoreAndAFinishedOne(t *testing.T) {
	t.Parallel()
	path := t.TempDir()
	dir, interrupted := datadir.Dir(path), errors.New("interrupted")
	require.NoError(t, os.WriteFile(filepath.Join(path, "api_key"), []byte("kept"), 0o600))

	require.ErrorIs(t, dir.Restore(func(staging datadir.Dir) error { return errors.Join(createStream(staging, "half"), interrupted) }), interrupted)
	_, err := dir.Lock()
	require.ErrorContains(t, err, "a restore into this folder has not finished")
	// A new secret would look like the installation's own once the restore has finished.
	secret, err := dir.Secret(datadir.SigningSecret)
	require.NoError(t, err)
	assert.True(t, secret.IsLost())

	require.NoError(t, dir.Restore(func(staging datadir.Dir) error { return createStream(staging, "whole") }))
	assert.DirExists(t, filepath.Join(path, "jetstream", "whole"))
	assert.NoDirExists(t, filepath.Join(path, "jetstream", "half"))
	assert.NoDirExists(t, filepath.Join(path, "restoring"))
	assert.FileExists(t, filepath.Join(path, "api_key"))

	assert.True(t, dir.IsStopped())
	unlock, err := dir.Lock()
	require.NoError(t, err)
	assert.False(t, dir.IsStopped())
	require.NoError(t, unlock())
}

func TestARestoreRefusesAFolderWithAnyPartOfAnInstallation(t *testing.T) {
	t.Parallel()
	for _, name := range []string{"jetstream", "checks", "index"} {
		path := t.TempDir()
		require.NoError(t, os.Mkdir(filepath.Join(path, name), 0o700))
		err := datadir.Dir(path).Restore(func(datadir.Dir) error { return errors.New("it has begun") })
		require.ErrorIs(t, err, datadir.ErrNotEmpty)
		assert.ErrorContains(t, err, "has "+name+"/")
		assert.NoDirExists(t, filepath.Join(path, "restoring"))
	}
}
