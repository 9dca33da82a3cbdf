package testbed

import (
	"bytes"
	"encoding/json"
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"
)

// BlnkSecret signed the recorded requests.
const BlnkSecret = "capture-secret"

// A BlnkRequest is one that a real Blnk sent.
type BlnkRequest struct {
	Step    string            `json:"step"`
	Kind    string            `json:"kind"`
	Headers map[string]string `json:"headers"`
	Body    string            `json:"body"`
}

// BlnkRequests returns the recorded requests of a kind, "global" or "hook", in order.
func BlnkRequests(tb testing.TB, kind string) (requests []BlnkRequest) {
	tb.Helper()
	for _, request := range ReadLines[BlnkRequest](tb, "blnk/deliveries.jsonl") {
		if request.Kind == kind {
			requests = append(requests, request)
		}
	}
	require.NotEmpty(tb, requests)
	return requests
}

// ReadLines decodes a JSON Lines file of the module's testdata folder.
func ReadLines[T any](tb testing.TB, name string) (items []T) {
	tb.Helper()
	text, err := os.ReadFile(filepath.Join(Root(tb), "testdata", name))
	require.NoError(tb, err)
	for line := range bytes.Lines(text) {
		var item T
		require.NoError(tb, json.Unmarshal(line, &item))
		items = append(items, item)
	}
	return items
}

// Root is the folder of the module.
func Root(tb testing.TB) string {
	tb.Helper()
	dir, err := os.Getwd()
	require.NoError(tb, err)
	for ; filepath.Dir(dir) != dir; dir = filepath.Dir(dir) {
		if _, err := os.Stat(filepath.Join(dir, "cmd", "ledgerhook")); err == nil {
			return dir
		}
	}
	tb.Fatal("the test is not inside the module")
	return ""
}
