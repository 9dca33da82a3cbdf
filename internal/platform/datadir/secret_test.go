package datadir_test

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/platform/datadir"
	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
)

const otherSecret = "MDEyMzQ1Njc4OWFiY2RlZjAxMjM0NTY3ODlhYmNkZWY="

var keys = []string{datadir.APIKey, datadir.SigningSecret, datadir.EncryptionKey}

// A folder is a data folder in which one secret has been generated.
type folder struct {
	*datadir.Secret
	t       *testing.T
	dir     datadir.Dir
	content []byte
	edits   time.Duration
}

func newFolder(t *testing.T, key string) *folder {
	t.Helper()
	f := &folder{t: t, dir: datadir.Dir(t.TempDir()), Secret: &datadir.Secret{Key: key}}
	f.Secret = f.read()
	require.Equal(t, datadir.Intact, f.Condition)
	require.NoError(t, os.Mkdir(filepath.Join(string(f.dir), "jetstream"), 0o700))
	f.content = readFile(t, f.Path)
	return f
}

func (f *folder) read() *datadir.Secret {
	s, err := f.dir.Secret(f.Key)
	require.NoError(f.t, err)
	return s
}

// write changes the secret's file and its modification time, and returns what is then found.
func (f *folder) write(content []byte) *datadir.Secret {
	f.edits += time.Minute
	return f.writeAt(content, time.Now().Add(f.edits))
}

// rot is like write, but leaves the modification time as it is.
func (f *folder) rot(content []byte) *datadir.Secret {
	info, err := os.Stat(f.Path)
	require.NoError(f.t, err)
	return f.writeAt(content, info.ModTime())
}

func (f *folder) writeAt(content []byte, modified time.Time) *datadir.Secret {
	require.NoError(f.t, os.WriteFile(f.Path, content, 0o600))
	require.NoError(f.t, os.Chtimes(f.Path, modified, modified))
	return f.read()
}

func readFile(t *testing.T, path string) []byte {
	t.Helper()
	content, err := os.ReadFile(path)
	require.NoError(t, err)
	return content
}

func flipped(content []byte, at int) []byte {
	content = slices.Clone(content)
	content[at] ^= 1 << (at % 8)
	return content
}

func TestAGeneratedSecretIsKeptAndItsFingerprintIsNoCopy(t *testing.T) {
	t.Parallel()
	for _, key := range keys {
		f := newFolder(t, key)
		again := f.read()
		assert.Equal(t, datadir.Intact, again.Condition)
		assert.Equal(t, string(f.content), string(again.Value)+"\n")
		assert.NotContains(t, string(readFile(t, f.FingerprintPath())), string(f.Value[10:20]))
	}
}

func TestAnyOneDamagedByteIsRepaired(t *testing.T) {
	t.Parallel()
	for _, key := range keys {
		f := newFolder(t, key)
		for at := range f.content {
			found := f.write(flipped(f.content, at))
			require.Equal(t, string(f.Value), string(found.Value), "%s, byte %d", key, at)
			require.NoError(t, found.Save())
			require.Equal(t, datadir.Intact, f.read().Condition)
		}
	}
}

func TestATruncatedOrZeroedFileIsNeverUsed(t *testing.T) {
	t.Parallel()
	for _, key := range keys {
		f := newFolder(t, key)
		for size := range len(f.content) - 1 {
			require.Equal(t, datadir.Damaged, f.write(f.content[:size]).Condition, "%s, cut to %d", key, size)
			zeroed := append(slices.Clone(f.content[:size]), make([]byte, len(f.content)-size)...)
			require.Equal(t, datadir.Damaged, f.write(zeroed).Condition, "%s, zeroed from %d", key, size)
		}
	}
}

func TestAMissingFileIsNotReplacedUntilSaveIsCalled(t *testing.T) {
	t.Parallel()
	f := newFolder(t, datadir.SigningSecret)
	require.NoError(t, os.Remove(f.Path))
	found := f.read()
	assert.Equal(t, datadir.Missing, found.Condition)
	assert.True(t, found.Existed)

	require.NoError(t, os.Remove(f.FingerprintPath()))
	found = f.read()
	assert.Equal(t, datadir.Missing, found.Condition)
	assert.False(t, found.Existed)
	assert.NoFileExists(t, f.Path)

	require.NoError(t, found.Save())
	assert.Equal(t, datadir.Intact, f.read().Condition)
	assert.Equal(t, string(found.Value), string(f.read().Value))
}

func TestADamagedFileThatIsReplacedIsKept(t *testing.T) {
	t.Parallel()
	f := newFolder(t, datadir.SigningSecret)
	require.NoError(t, f.write(f.content[:30]).Save())
	assert.Equal(t, f.content[:30], readFile(t, f.Path+".damaged"))
	assert.Equal(t, datadir.Intact, f.read().Condition)
}

func TestAnEditIsAccepted(t *testing.T) {
	t.Parallel()
	f := newFolder(t, datadir.SigningSecret)
	for _, text := range []string{"short", "secret-v1\n", "secret-v2\n", "whsec_" + otherSecret + "\n", otherSecret, "pässword with spaces"} {
		found := f.write([]byte(text))
		require.Equal(t, datadir.Edited, found.Condition, text)
		require.Equal(t, strings.TrimSpace(text), string(found.Value))
		require.NoError(t, found.Save())
	}
	assert.Equal(t, datadir.Intact, f.read().Condition)
	assert.Equal(t, datadir.Damaged, f.rot([]byte("pässword with spaced")).Condition)
}

func TestTheSameSecretSavedByAnotherEditorIsIntact(t *testing.T) {
	t.Parallel()
	f := newFolder(t, datadir.APIKey)
	for name, content := range testbed.Spellings(string(f.content)) {
		assert.Equal(t, datadir.Intact, f.write(content).Condition, name)
	}
}

func TestASecretWithoutAFingerprintIsAdoptedAndItsCorrectionIsNotUndone(t *testing.T) {
	t.Parallel()
	f := newFolder(t, datadir.SigningSecret)
	require.NoError(t, os.Remove(f.FingerprintPath()))
	assert.Equal(t, datadir.Damaged, f.write(make([]byte, len(f.content))).Condition)
	mistyped := "whsec_N" + otherSecret[1:]
	found := f.write([]byte(mistyped))
	require.Equal(t, datadir.Unverified, found.Condition)
	require.NoError(t, found.Save())

	corrected := []byte("whsec_" + otherSecret)
	assert.Equal(t, mistyped, string(f.rot(corrected).Value), "without an edit, it is damage")
	found = f.write(corrected)
	assert.Equal(t, datadir.Damaged, found.Condition)
	assert.Contains(t, found.Problem, "delete "+f.FingerprintPath())
	require.NoError(t, os.Remove(f.FingerprintPath()))
	assert.Equal(t, string(corrected), string(f.read().Value))
}

func TestADamagedFingerprintNeverCostsTheSecret(t *testing.T) {
	t.Parallel()
	f := newFolder(t, datadir.EncryptionKey)
	fingerprint := readFile(t, f.FingerprintPath())
	for at := range len(fingerprint) - 1 {
		for _, content := range [][]byte{flipped(fingerprint, at), fingerprint[:at]} {
			require.NoError(t, os.WriteFile(f.FingerprintPath(), content, 0o600))
			found := f.read()
			require.True(t, found.FingerprintDamaged, "byte %d", at)
			require.Equal(t, string(f.Value), string(found.Value))
		}
	}
	require.NoError(t, f.read().Save())
	assert.Equal(t, datadir.Intact, f.read().Condition)
}

func TestARepairKeepsASymbolicLink(t *testing.T) {
	t.Parallel()
	f, target := newFolder(t, datadir.APIKey), filepath.Join(t.TempDir(), "key")
	require.NoError(t, os.Rename(f.Path, target))
	require.NoError(t, os.Symlink(target, f.Path))
	require.NoError(t, f.write(flipped(f.content, 9)).Save())
	assert.Equal(t, f.content, readFile(t, target))
}
