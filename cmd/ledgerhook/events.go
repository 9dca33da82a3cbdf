package main

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"time"

	"github.com/spf13/cobra"

	"github.com/ledgerhook/ledgerhook/internal/events/eventlog"
	"github.com/ledgerhook/ledgerhook/internal/ops/operations"
	"github.com/ledgerhook/ledgerhook/internal/platform/backoff"
	"github.com/ledgerhook/ledgerhook/internal/tools/terminal"
)

func newEvents() *cobra.Command {
	titles := []any{"SEQ", "STORED", "TENANT", "TYPE", "ID", "TRANSACTION"}
	row := func(e operations.Event) []any {
		return []any{e.Sequence, e.Stored, e.Tenant, e.Type, e.ID, e.Transaction}
	}
	// Scripts read the columns above, so only a person gets more.
	if terminal.Is(os.Stdout) {
		titles = append(titles, "REFERENCE")
		row = func(e operations.Event) []any {
			return []any{e.Sequence, e.Stored, e.Tenant, e.Type, e.ID, cmp.Or(e.Transaction, e.DataID), e.Reference}
		}
	}
	list := listing(&cobra.Command{Use: "list", Short: "List events, newest first"}, "/v1/events", nil, 50, titles, row)
	tail := operate(&cobra.Command{Use: "tail", Short: "Print events as they are stored", Args: cobra.NoArgs}, tailEvents)
	aside := listing(&cobra.Command{Use: "set-aside", Short: "List the messages that were set aside, with the reasons"}, "/v1/set-aside", nil, 50,
		[]any{"SEQ", "TIME", "BY", "SUBJECT", "REASON"},
		func(s eventlog.SetAside) []any { return []any{s.Sequence, s.Time, s.Reader, s.Subject, s.Reason} })
	return newGroup("events", "Read the log",
		withFilters(list, "tenant", "events", "id", "since", "until"), withFilters(tail, "tenant", "events", "since"), withFilters(aside, "since"))
}

func tailEvents(ctx context.Context, o *operator) error {
	params := o.params()
	params.Set("forwards", "true")
	for started := false; ; started = true {
		var page operations.Page[operations.Event]
		if err := o.get(ctx, "/v1/events", params, &page); err != nil && ctx.Err() == nil {
			return err
		}
		if !started {
			fmt.Fprintln(o.errOut, "Waiting for events. Ctrl-C stops.")
		}
		for _, e := range page.Data {
			if err := o.show(e, func() {
				fmt.Fprintln(o.out, terminal.Clean(fmt.Sprintf("#%d %s %s %s %s", e.Sequence, terminal.Cell(e.Stored), e.Tenant, e.Type, terminal.JSON(e.Data))))
			}); err != nil {
				return err
			}
		}
		params.Set("cursor", page.Next)
		if len(page.Data) == 0 && !backoff.Sleep(ctx, 250*time.Millisecond) {
			return nil
		}
	}
}
