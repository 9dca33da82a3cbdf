package e2e

import (
	"encoding/json"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/tools/bench"
	"github.com/ledgerhook/ledgerhook/internal/tools/scratchdb"
	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
)

// This times nothing: a case ends well only if each of its events has arrived, signed.
func TestTheBenchmarksCasesRun(t *testing.T) {
	t.Parallel()
	for _, name := range bench.Names() {
		if name == "idle-endpoints" {
			continue // it is large whatever --events says
		}
		if _, err := scratchdb.Programs(); err != nil && name == bench.BlnkDatabase {
			defer testbed.Missing(t, "PostgreSQL")
			continue
		}
		c := spawn(t, plainBinary, nil, "", "bench", name, "--events", "200", "--runs", "1", "--json")
		require.Zero(t, c.wait(), c.stderr.String())
		var result bench.Result
		require.NoError(t, json.NewDecoder(strings.NewReader(c.stdout.String())).Decode(&result))
		assert.Equal(t, name, result.Case)
		assert.Positive(t, result.Ratio, name)
	}
}
