package main

import (
	"context"
	"fmt"
	"net/http"
	"net/url"

	"github.com/spf13/cobra"

	"github.com/ledgerhook/ledgerhook/internal/ops/operations"
)

func newSkip() *cobra.Command {
	var id string
	var sequence uint64
	command := operate(&cobra.Command{
		Use:   "skip",
		Short: "Give up on a waiting delivery, so that later events no longer wait for it",
		Long: "The delivery is then failed, and 'ledgerhook failed retry' can still send it. On an endpoint with an order,\n" +
			"the events behind it are sent without it.",
		Example: "  ledgerhook skip --endpoint whep_… --seq 42",
		Args:    cobra.NoArgs,
	}, func(ctx context.Context, o *operator) error {
		if err := confirmSkip(ctx, o, id, sequence); err != nil {
			return err
		}
		var delivery operations.Detail
		if err := o.ask(ctx, http.MethodPost, fmt.Sprintf("/v1/endpoints/%s/deliveries/%d/skip", url.PathEscape(id), sequence), nil, &delivery); err != nil {
			return err
		}
		return o.show(delivery, func() { fmt.Fprintf(o.out, "The delivery of sequence %d is %s.\n", sequence, delivery.Outcome) })
	})
	command.Flags().StringVar(&id, "endpoint", "", "the endpoint: global, hook_… or whep_…")
	command.Flags().Uint64Var(&sequence, "seq", 0, "the event's sequence in the log")
	cobra.CheckErr(command.MarkFlagRequired("endpoint"))
	cobra.CheckErr(command.MarkFlagRequired("seq"))
	return withFilters(withConfirmation(command), "tenant")
}
