package terminal

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"
)

func TestColumnsThatDoNotFitMoveUnderTheirRow(t *testing.T) {
	titles := []string{"ID", "URL", "STATE", "FAILED"}
	rows := [][]string{{"whep_1", "https://example.com/webhooks", "active", "3"}, {"日本", "-", "paused", "0"}}
	assert.Equal(t, []string{
		"ID      STATE   FAILED",
		"whep_1  active  3",
		"  url: https://example.com/webhooks",
		"日本    paused  0",
	}, fit(titles, rows, 40))
	assert.Equal(t, []string{"state   failing since", "        yesterday", "url", "  https://example.com/a"},
		trimmed(fit(nil, [][]string{{"state ", "failing since yesterday"}, {"url", "https://example.com/a"}}, 24)))
}

func trimmed(lines []string) []string {
	for i := range lines {
		lines[i] = strings.TrimRight(lines[i], " ")
	}
	return lines
}

func TestAFittedTableCutsNoWordAndIsTooWideOnlyForOne(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		columns, limit := rapid.IntRange(1, 8).Draw(t, "columns"), rapid.IntRange(10, 180).Draw(t, "limit")
		word, text := rapid.StringMatching(`[a-z0-9_.語]{1,45}`), rapid.StringMatching(`[a-z0-9語]{1,45}( [a-z]{1,9}){0,12}`)
		rows := rapid.SliceOfN(rapid.Custom(func(t *rapid.T) []string {
			return append([]string{word.Draw(t, "id")}, rapid.SliceOfN(text, columns-1, columns-1).Draw(t, "cells")...)
		}), 1, 4).Draw(t, "rows")
		var titles []string
		if rapid.Bool().Draw(t, "titled") {
			titles = rapid.SliceOfN(rapid.StringMatching(`[A-Z]{2,9}`), columns, columns).Draw(t, "titles")
		}
		printed := map[string]int{}
		for _, line := range fit(titles, rows, limit) {
			words := strings.Fields(line)
			require.True(t, displayWidth(line) <= limit || len(words) == 1, "%q is too wide", line)
			for _, word := range words {
				printed[word]++
			}
		}
		for _, row := range rows {
			for word := range strings.FieldsSeq(strings.Join(row, " ")) {
				printed[word]--
				require.GreaterOrEqual(t, printed[word], 0, "%q is missing", word)
			}
		}
	})
}

func TestATableInAPipeHasOneLineForEachRow(t *testing.T) {
	var out strings.Builder
	long := strings.Repeat("word ", 60) + "end"
	table := NewTable(&out, "ID", "TEXT")
	table.Row(1, long)
	table.Flush()
	assert.Equal(t, "ID  TEXT\n1   "+long+"\n", out.String())
}

func TestOnlyYesConfirms(t *testing.T) {
	for reply, want := range map[string]bool{"y\n": true, " YES\r\n": true, "\n": false, "": false, "no\n": false, "yes please\n": false} {
		agreed, err := Ask(t.Context(), strings.NewReader(reply), new(strings.Builder), "Continue?")
		require.NoError(t, err)
		assert.Equal(t, want, agreed, "%q", reply)
	}
}
