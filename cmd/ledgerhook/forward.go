package main

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/spf13/cobra"

	"github.com/ledgerhook/ledgerhook/internal/delivery/outbound"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/endpoint"
	"github.com/ledgerhook/ledgerhook/internal/tools/forward"
	"github.com/ledgerhook/ledgerhook/internal/tools/terminal"
	"github.com/ledgerhook/ledgerhook/pkg/client"
)

// withForward gives listen the flag --forward, with which it calls the API instead of receiving.
func withForward(listen *cobra.Command) *cobra.Command {
	var address, id string
	flags := withTenant(listen).Flags()
	flags.StringVar(&address, "forward", "", "instead, post a pull endpoint's events to this `URL`, signed, and ack each after a 2xx")
	flags.StringVar(&id, "endpoint", "", "the pull endpoint to forward; by default one of its own, which is created the first time")
	for _, name := range []string{"addr", "secret", "status"} {
		listen.MarkFlagsMutuallyExclusive("forward", name)
	}
	forwarding := operate(&cobra.Command{}, func(ctx context.Context, o *operator) error {
		return forwardEvents(ctx, o, id, address)
	})
	receive := listen.RunE
	listen.RunE = func(command *cobra.Command, args []string) error {
		switch {
		case flags.Changed("forward"):
			return forwarding.RunE(command, args)
		case flags.Changed("endpoint") || flags.Changed("tenant"):
			return usagef("--endpoint and --tenant need --forward")
		default:
			return receive(command, args)
		}
	}
	return listen
}

func forwardEvents(ctx context.Context, o *operator, id, address string) error {
	target, err := outbound.ParseURL(address)
	if err != nil {
		return usagef("--forward: %w", err)
	}
	e, err := endpointToForward(ctx, o, id)
	if err != nil {
		return err
	}
	fmt.Fprintf(o.errOut, "Forwarding the events of %s to %s, in the format %s. Ctrl-C stops.\n", e.ID, outbound.Origin(target), e.Format)
	fmt.Fprintf(o.errOut, "To verify them, use the key from: ledgerhook endpoints secret %s --tenant %s\n", e.ID, e.Tenant)
	forwarder := &forward.Forwarder{
		API: o.Client, Endpoint: e.ID, URL: target.String(),
		Warn: func(warning string) { o.warn([]string{warning}) },
		Report: func(r forward.Result) {
			_ = o.show(r, func() { fmt.Fprintln(o.out, terminal.Clean(r.String())) }) // as with Fprintln, a closed pipe ends the process
		},
	}
	return forwarder.Run(ctx)
}

// endpointToForward returns the endpoint with the id or, if id is empty, the one that this command keeps for the tenant.
// It never picks another pull endpoint, because its acks would take events away from that endpoint's real reader.
func endpointToForward(ctx context.Context, o *operator, id string) (client.Endpoint, error) {
	const pull, description = string(endpoint.Pull), "ledgerhook listen --forward"
	if id == "" {
		all, err := o.Endpoints(ctx)
		if err != nil {
			return client.Endpoint{}, err
		}
		if i := slices.IndexFunc(all, func(e client.Endpoint) bool { return e.Mode == pull && e.Description == description }); i >= 0 {
			return all[i], nil
		}
		created, err := o.CreateEndpoint(ctx, client.EndpointSpec{Mode: new(pull), Description: new(description)}, "")
		if err != nil {
			return client.Endpoint{}, err
		}
		id = created.ID
		fmt.Fprintf(o.errOut, "Created the pull endpoint %s, which gets what is published from now on.\n", id)
	}
	e, err := o.Endpoint(ctx, id)
	if err == nil && e.Mode != pull {
		err = errors.New("only a pull endpoint can be forwarded; create one with 'ledgerhook endpoints create --mode pull'")
	}
	return e, err
}
