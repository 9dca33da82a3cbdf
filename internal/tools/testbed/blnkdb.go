package testbed

import (
	"encoding/json"
	"fmt"
	"testing"
)

// A BlnkChange is one row that a real Blnk inserted or updated.
type BlnkChange struct {
	Op    string `json:"op"`
	Table string `json:"table"`
	// Row has each column as text, and lacks those that were null.
	Row BlnkRow `json:"row"`
}

// A BlnkRow is a row's values by column.
type BlnkRow map[string]string

// UnmarshalJSON implements json.Unmarshaler.
func (r *BlnkRow) UnmarshalJSON(text []byte) error {
	var values map[string]any
	err := json.Unmarshal(text, &values)
	*r = BlnkRow{}
	for column, value := range values {
		if value != nil {
			(*r)[column] = fmt.Sprint(value)
		}
	}
	return err
}

// BlnkCommits returns the recorded database transactions, in commit order.
func BlnkCommits(tb testing.TB) [][]BlnkChange {
	tb.Helper()
	return ReadLines[[]BlnkChange](tb, "blnk/database/commits.jsonl")
}

// FinalBlnkBalances returns each balance's last row, by its balance_id.
func FinalBlnkBalances(commits [][]BlnkChange) map[string]BlnkRow {
	final := map[string]BlnkRow{}
	for _, commit := range commits {
		for _, change := range commit {
			if change.Table == "balances" {
				final[change.Row["balance_id"]] = change.Row
			}
		}
	}
	return final
}
