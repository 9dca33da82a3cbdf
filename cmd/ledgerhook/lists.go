package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strconv"
	"time"

	"github.com/spf13/cobra"

	"github.com/ledgerhook/ledgerhook/internal/ops/operations"
	"github.com/ledgerhook/ledgerhook/internal/platform/backoff"
	"github.com/ledgerhook/ledgerhook/internal/tools/terminal"
	"github.com/ledgerhook/ledgerhook/pkg/client"
)

// ask calls the API. While the API responds that its index is catching up, ask prints that message and tries again
// every second. It gives up when it gets the same message twice in a row.
func (o *operator) ask(ctx context.Context, method, path string, in, out any) error {
	for lastMessage := ""; ; {
		err := o.Do(ctx, method, path, in, out)
		refusal, ok := errors.AsType[*client.Error](err)
		if !ok || refusal.Code != client.CodeIndexBehind || refusal.Message == lastMessage || !backoff.Sleep(ctx, time.Second) {
			return err
		}
		lastMessage = refusal.Message
		fmt.Fprintln(o.errOut, terminal.Clean(lastMessage))
	}
}

func (o *operator) get(ctx context.Context, path string, params url.Values, out any) error {
	return o.ask(ctx, http.MethodGet, path+"?"+params.Encode(), nil, out)
}

// collect reads a list from the API page by page, until it has limit items. A limit of 0 reads the whole list.
func collect[T any](ctx context.Context, o *operator, path string, params url.Values, limit int) ([]T, error) {
	items := []T{}
	for {
		params.Set("limit", strconv.Itoa(min(cmp.Or(max(limit-len(items), 0), operations.MaxLimit), operations.MaxLimit)))
		var page operations.Page[T]
		if err := o.get(ctx, path, params, &page); err != nil {
			return nil, err
		}
		items = append(items, page.Data...)
		if page.Next == "" {
			if page.Incomplete != nil {
				fmt.Fprintln(o.errOut, terminal.Clean("The list may be incomplete, because "+page.Incomplete.Message+"."))
			}
			return items, nil
		}
		if limit > 0 && len(items) >= limit {
			fmt.Fprintf(o.errOut, "These are the newest %d; raise --limit for more.\n", limit)
			return items, nil
		}
		params.Set("cursor", page.Next)
	}
}

// listing returns a command that prints a list as a table.
func listing[T any](command *cobra.Command, path string, fixed url.Values, limit int, titles []any, row func(T) []any) *cobra.Command {
	command.Args = cobra.NoArgs
	command.Flags().IntVar(&limit, "limit", limit, "the most to show; 0 is all")
	return operate(command, func(ctx context.Context, o *operator) error {
		params := o.params()
		if outcome := o.filter("outcome"); outcome != "" {
			params.Set("outcome", outcome)
		}
		for name := range fixed {
			params.Set(name, fixed.Get(name))
		}
		items, err := collect[T](ctx, o, path, params, limit)
		if err != nil {
			return err
		}
		o.warnIfEmptyRange(len(items))
		return o.show(items, func() {
			table := terminal.NewTable(o.out, titles...)
			for _, item := range items {
				table.Row(row(item)...)
			}
			table.Flush()
			o.noteIfEmpty(len(items), "matches")
		})
	})
}
