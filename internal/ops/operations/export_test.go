package operations

import (
	"encoding/csv"
	"errors"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestNoTextOfAnExportCanBecomeAFormula(t *testing.T) {
	t.Parallel()
	for id, want := range map[string]string{
		"txn-1+2@x": "txn-1+2@x", `a "b", c`: `a "b", c`,
		"=1+1": "'=1+1", "+1": "'+1", "-1": "'-1", "@SUM(A1)": "'@SUM(A1)", "＝1": "'＝1",
		" =1": " '=1", "\t=1": "'\t'=1", "\u200b=1": "\u200b'=1", `"=1`: `"'=1`, "a;=1": "a;'=1", "a\n=1": "a\n'=1", `a","=1`: `a","'=1`,
	} {
		var out strings.Builder
		require.NoError(t, ExportDeliveries(&out, func(cursor string) (Page[Delivery], error) {
			if cursor == "" {
				return Page[Delivery]{Next: "1"}, nil
			}
			return Page[Delivery]{Data: []Delivery{{EventID: id, Transaction: id}}}, nil
		}))
		rows, err := csv.NewReader(strings.NewReader(out.String())).ReadAll()
		require.NoError(t, err)
		require.Len(t, rows, 2)
		assert.Equal(t, []string{want, want}, rows[1][5:7])
	}
}

func TestAnExportThatCannotStartWritesNothing(t *testing.T) {
	t.Parallel()
	var out strings.Builder
	failure := errors.New("no index")
	require.ErrorIs(t, ExportDeliveries(&out, func(string) (Page[Delivery], error) { return Page[Delivery]{}, failure }), failure)
	assert.Empty(t, out.String())
}
