package outbound

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
)

func TestABundleIsTheSameHoweverItsFileWasSaved(t *testing.T) {
	t.Parallel()
	plain := testbed.NewCertificates(t).CertFile
	text, err := os.ReadFile(plain)
	require.NoError(t, err)
	var want Bundle
	require.NoError(t, want.EnvDecode(plain))
	for name, content := range testbed.Spellings(string(text)) {
		path := filepath.Join(t.TempDir(), "ca.pem")
		require.NoError(t, os.WriteFile(path, content, 0o600))
		var got Bundle
		require.NoError(t, got.EnvDecode(path), name)
		assert.True(t, want.pool.Equal(got.pool), name)
	}
}
