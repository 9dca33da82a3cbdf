package backup_test

import (
	"log/slog"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/ops/changes"
	"github.com/ledgerhook/ledgerhook/internal/ops/operations"
	"github.com/ledgerhook/ledgerhook/pkg/client"
	"github.com/ledgerhook/ledgerhook/streams"
)

func TestABackupFromBeforeTheRecordOfChangesRestoresAndIsRecorded(t *testing.T) {
	t.Parallel()
	source := newInstallation(t)
	require.NoError(t, source.js.DeleteStream(t.Context(), streams.Changes))
	result := source.backUp(noProgress)
	assert.Empty(t, result.Losses)

	target := restored(t, result)
	page, err := changes.NewRecord(target.js, slog.Default(), 0).List(t.Context(), operations.Scope{}, changes.Query{})
	require.NoError(t, err)
	require.Len(t, page.Data, 1)
	assert.Equal(t, "backup.restore", page.Data[0].Action)
	assert.Equal(t, client.ChangeDone, page.Data[0].Outcome)
	left, err := streams.Ensure(t.Context(), target.js, streams.Settings{})
	require.NoError(t, err)
	assert.Empty(t, left)
}
