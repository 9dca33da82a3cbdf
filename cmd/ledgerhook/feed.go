package main

import (
	"context"
	"fmt"
	"strconv"
	"time"

	"github.com/spf13/cobra"

	"github.com/ledgerhook/ledgerhook/internal/ops/feed"
	"github.com/ledgerhook/ledgerhook/internal/ops/operations"
	"github.com/ledgerhook/ledgerhook/internal/tools/terminal"
	"github.com/ledgerhook/ledgerhook/pkg/client"
)

func newFeed() *cobra.Command {
	var after uint64
	var limit int
	var wait secondsFlag
	command := withTenant(operate(&cobra.Command{
		Use:   "feed ID",
		Short: "Print a page of the events that an endpoint is owed, oldest first",
		Long:  "Without --after, a pull endpoint's feed starts after its last ack, and any other at its oldest event. Reading acks nothing.",
		Args:  cobra.ExactArgs(1),
	}, func(ctx context.Context, o *operator) error {
		page, err := o.Feed(ctx, o.args[0], client.FeedQuery{After: given(o.flags, "after", after), Limit: limit, Wait: client.Seconds(wait).Duration()})
		if err != nil {
			return err
		}
		return o.show(page, func() { printFeed(o, &page) })
	}))
	command.Flags().Uint64Var(&after, "after", 0, "start after this sequence")
	command.Flags().IntVar(&limit, "limit", feed.DefaultLimit, "the most to show")
	command.Flags().Var(&wait, "wait", "how long to wait if there is no event: seconds, or a duration such as 500ms")
	return command
}

func printFeed(o *operator, page *client.FeedPage) {
	if page.ExpiredThrough > 0 {
		o.warn([]string{fmt.Sprintf("retention has removed the log up to sequence %d before it was acked", page.ExpiredThrough)})
	}
	for _, e := range page.Data {
		fmt.Fprintln(o.out, terminal.Clean(fmt.Sprintf("#%d %s %s %s %s", e.Sequence, e.ID, e.Timestamp.Format(time.RFC3339), e.Type, terminal.JSON(e.Data))))
	}
	fmt.Fprintf(o.errOut, "The next page is --after %d.\n", page.Next)
}

func newAck() *cobra.Command {
	return withConfirmation(withTenant(operate(&cobra.Command{
		Use: "ack ID SEQUENCE", Short: "Record a pull endpoint's events up to a sequence as delivered", Args: cobra.ExactArgs(2),
	}, func(ctx context.Context, o *operator) error {
		sequence, err := parseSequence(o.args[1])
		if err == nil {
			err = confirmAck(ctx, o, sequence)
		}
		if err != nil {
			return err
		}
		acked, err := o.Ack(ctx, o.args[0], sequence)
		if err != nil {
			return err
		}
		return o.show(client.Ack{Sequence: acked}, func() { fmt.Fprintf(o.out, "Everything up to sequence %d is acked.\n", acked) })
	})))
}

func newStatement() *cobra.Command {
	return withFilters(withTenant(operate(&cobra.Command{
		Use:   "statement ID",
		Short: "Print the count and the digest of the events that an endpoint is owed",
		Long:  "With the webhook-ids that the endpoint has received in ids.txt, 'LC_ALL=C sort -u ids.txt | sha256sum' prints the same digest.",
		Args:  cobra.ExactArgs(1),
	}, func(ctx context.Context, o *operator) error {
		q, err := feed.ParseRange(o.params().Get)
		if err != nil {
			return usageError{error: err}
		}
		statement, err := o.Statement(ctx, o.args[0], q)
		if err != nil {
			return err
		}
		if statement.Count == 0 {
			o.warnIfEmptyRange(0)
		}
		return o.show(statement, func() {
			table := terminal.NewTable(o.out)
			table.Row("sequences", fmt.Sprintf("%d to %d", statement.FromSeq, statement.ToSeq))
			table.Row("count", statement.Count)
			table.Row("digest", statement.Digest)
			table.Flush()
		})
	})), "from-seq", "to-seq", "since", "until")
}

func newExport() *cobra.Command {
	var outcome string
	command := operate(&cobra.Command{
		Use: "export", Short: "Print deliveries as CSV, the newest event first", Args: cobra.NoArgs,
		Example: "  ledgerhook export --endpoint whep_… --since 7d > deliveries.csv",
	}, func(ctx context.Context, o *operator) error {
		if o.asJSON {
			return usagef("export prints only CSV; for JSON, use 'ledgerhook deliveries list --json'")
		}
		params := o.params()
		params.Set("outcome", outcome)
		params.Set("limit", strconv.Itoa(operations.MaxLimit))
		found := 0
		err := operations.ExportDeliveries(o.out, func(cursor string) (page operations.Page[operations.Delivery], err error) {
			params.Set("cursor", cursor)
			err = o.get(ctx, "/v1/deliveries", params, &page)
			found += len(page.Data)
			return page, err
		})
		if err == nil {
			o.warnIfEmptyRange(found)
			o.noteIfEmpty(found, "deliveries")
		}
		return err
	})
	command.Flags().Var(newWord(&outcome), "outcome", "only those with this outcome, such as delivered or failed")
	cobra.CheckErr(command.Flags().MarkHidden("json"))
	return withFilters(command, "tenant", "endpoint", "events", "since", "until")
}
