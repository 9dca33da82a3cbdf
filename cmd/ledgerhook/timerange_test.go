package main

import (
	"net/http/httptrace"
	"strings"
	"testing"
	"time"

	"github.com/spf13/cobra"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestARangeIsPrintedWithWhatItLeavesOut(t *testing.T) {
	t.Parallel()
	const leftOut = "A date in --until means its start in UTC, so 2026-02-28 itself is left out. To include it, use --until 2026-03-01."
	for args, want := range map[string][]string{
		"":                                      nil,
		"--since 2026-02-01":                    {"Range: from 2026-02-01T00:00:00Z to now."},
		"--until 2026-02-28T00:00:00+01:00":     {"Range: from the beginning to 2026-02-27T23:00:00Z."},
		"--since 2026-02-01 --until 2026-02-28": {"Range: from 2026-02-01T00:00:00Z to 2026-02-28T00:00:00Z.", leftOut},
		"--since 2026-02-28 --until 2026-02-28": {
			"Range: from 2026-02-28T00:00:00Z to 2026-02-28T00:00:00Z.", leftOut, "warning: the range is empty, because it ends when it starts.",
		},
		"--since 2026-02-28T10:00Z --until 2026-02-28": {
			"Range: from 2026-02-28T10:00:00Z to 2026-02-28T00:00:00Z.", leftOut, "warning: the range is empty, because it ends before it starts.",
		},
		"--since 2026-07-01": {"Range: from 2026-07-01T00:00:00Z to now.", "warning: the range is empty, because it starts in the future."},
	} {
		flags := withFilters(&cobra.Command{}, "since", "until").Flags()
		require.NoError(t, flags.Parse(strings.Fields(args)))
		assert.Equal(t, want, rangeOf(flags).notes(time.Date(2026, 6, 1, 0, 0, 0, 0, time.UTC)), args)
	}
	for text, isDay := range map[string]bool{"Today": true, "yesterday": true, "now": false, "1d": false} {
		var flag timeFlag
		require.NoError(t, flag.Set(text))
		assert.Equal(t, isDay, flag.isDay, text)
	}
}

func TestEveryCommandWithATimeRangePrintsIt(t *testing.T) {
	t.Parallel()
	for commands := []*cobra.Command{newRoot()}; len(commands) > 0; commands = append(commands[1:], commands[0].Commands()...) {
		command := commands[0]
		if command.Flags().Lookup("since") == nil {
			continue
		}
		var printed strings.Builder
		command.SetErr(&printed)
		command.SetContext(t.Context())
		require.NoError(t, command.Flags().Set("since", "2020-02-01"))
		if assert.NotNil(t, command.PreRunE, command.CommandPath()) {
			require.NoError(t, command.PreRunE(command, nil))
			if trace := httptrace.ContextClientTrace(command.Context()); trace != nil {
				trace.GotFirstResponseByte()
			}
			assert.Equal(t, "Range: from 2020-02-01T00:00:00Z to now.\n", printed.String(), command.CommandPath())
		}
	}
}
