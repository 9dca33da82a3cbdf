package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/ledgerhook/ledgerhook/internal/delivery/attempt"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/endpoint"
	"github.com/ledgerhook/ledgerhook/internal/tools/terminal"
	"github.com/ledgerhook/ledgerhook/pkg/client"
)

const ownUsage = "a secret or private key of your own, in place of a new one"

func newEndpoints() *cobra.Command {
	update := func(spec func() (client.EndpointSpec, error)) func(context.Context, *operator) error {
		return func(ctx context.Context, o *operator) error {
			change, err := spec()
			if err != nil {
				return err
			}
			return updateEndpoint(ctx, o, change)
		}
	}
	active := func(on bool) func() (client.EndpointSpec, error) {
		return func() (client.EndpointSpec, error) { return client.EndpointSpec{Active: &on}, nil }
	}

	var changes specFlags
	change := withID("update", "Change the settings that are given", update(changes.spec))
	changes.register(change.Flags())
	var eventType string
	test := withID("test", "Send a sample event to this endpoint alone", func(ctx context.Context, o *operator) error {
		return testEndpoint(ctx, o, eventType)
	})
	test.Flags().StringVar(&eventType, "event", "", "the type to send an example of")
	var own secretFlag
	var rotate *cobra.Command
	rotate = withID("rotate", "Print a new secret, which signs once it is activated", func(ctx context.Context, o *operator) error {
		secret, err := own.value(rotate.Flags())
		if err != nil {
			return err
		}
		if secret != nil {
			return o.showSecret(o.RotateSecretTo(ctx, o.args[0], *secret))
		}
		return o.showSecret(o.RotateSecret(ctx, o.args[0]))
	})
	own.register(rotate.Flags(), "secret", ownUsage)

	return newGroup("endpoints", "Manage tenants' endpoints",
		newCreateEndpoint(),
		withTenant(operate(&cobra.Command{Use: "list", Short: "List a tenant's endpoints", Args: cobra.NoArgs}, listEndpoints)),
		withID("get", "Show an endpoint", func(ctx context.Context, o *operator) error { return o.showEndpoint(o.Endpoint(ctx, o.args[0])) }),
		change,
		withID("pause", "Hold the endpoint's events", update(active(false))),
		withConfirmation(withID("resume", "Send again after a pause or a disabling", func(ctx context.Context, o *operator) error {
			if err := confirmResume(ctx, o); err != nil {
				return err
			}
			return update(active(true))(ctx, o)
		})),
		withConfirmation(withID("delete", "Delete an endpoint, and drop what it is still owed", func(ctx context.Context, o *operator) error {
			if err := confirmDeletion(ctx, o, endpoint.Webhook); err != nil {
				return err
			}
			return o.showDone("Deleted.", o.DeleteEndpoint(ctx, o.args[0]))
		})),
		withID("secret", "Print the signing secret, or the public key", func(ctx context.Context, o *operator) error { return o.showSecret(o.Secret(ctx, o.args[0])) }),
		rotate,
		withID("activate", "Sign with the new secret", func(ctx context.Context, o *operator) error {
			return o.showDone("The new secret signs from now on.", o.ActivateSecret(ctx, o.args[0]))
		}),
		test,
		newFeed(), newAck(), newStatement(),
		newTryFilter(),
	)
}

func newCreateEndpoint() *cobra.Command {
	var flags specFlags
	var own secretFlag
	var idempotencyKey string
	command := withTenant(operate(&cobra.Command{Use: "create", Short: "Create an endpoint, and print its id", Args: cobra.NoArgs},
		func(ctx context.Context, o *operator) error {
			spec, err := flags.spec()
			if err == nil {
				spec.Secret, err = own.value(flags.set)
			}
			if err != nil {
				return err
			}
			created, err := o.CreateEndpoint(ctx, spec, idempotencyKey)
			if err != nil {
				return err
			}
			return o.show(created, func() {
				o.warn(created.Warnings)
				fmt.Fprintln(o.out, created.ID)
			})
		}))
	flags.register(command.Flags())
	own.register(command.Flags(), "secret", ownUsage)
	command.Flags().StringVar(&idempotencyKey, "idempotency-key", "", "repeating the command with the same key creates nothing more")
	command.MarkFlagsOneRequired("url", "mode")
	return command
}

// updateEndpoint warns of the custom headers that the change removes, because --header replaces all of them.
func updateEndpoint(ctx context.Context, o *operator, change client.EndpointSpec) error {
	var before client.Endpoint
	if change.Headers != nil {
		before, _ = o.Endpoint(ctx, o.args[0]) // a key without the scope read can still update
	}
	after, err := o.UpdateEndpoint(ctx, o.args[0], change)
	removed := slices.DeleteFunc(before.HeaderNames, func(name string) bool {
		return slices.ContainsFunc(after.HeaderNames, func(kept string) bool { return strings.EqualFold(kept, name) })
	})
	if err == nil && len(removed) > 0 && len(after.HeaderNames) > 0 {
		o.warn([]string{"--header replaces all custom headers, so these are no longer sent: " + strings.Join(removed, ", ")})
	}
	return o.showEndpoint(after, err)
}

func listEndpoints(ctx context.Context, o *operator) error {
	endpoints, err := o.Endpoints(ctx)
	if err != nil {
		return err
	}
	return o.show(endpoints, func() {
		table := terminal.NewTable(o.out, "ID", "STATE", "FORMAT", "EVENTS", "URL")
		for _, e := range endpoints {
			table.Row(e.ID, e.State, e.Format, cmp.Or(strings.Join(e.Events, ","), "all"), cmp.Or(e.URL, e.Mode))
		}
		table.Flush()
		o.noteIfEmpty(len(endpoints), "endpoints")
		for _, e := range endpoints {
			for _, warning := range e.Warnings {
				o.warn([]string{e.ID + ": " + warning})
			}
		}
	})
}

func (o *operator) showEndpoint(e client.Endpoint, err error) error {
	if err != nil {
		return err
	}
	return o.show(e, func() {
		o.warn(e.Warnings)
		printFields(o.out, [][2]any{
			{"id", e.ID},
			{"tenant", e.Tenant},
			{"mode", e.Mode},
			{"url", e.URL},
			{"acked through", *cmp.Or(e.AckedSequence, new(uint64))},
			{"description", e.Description},
			{"state", e.State},
			{"reason", e.Reason},
			{"events", cmp.Or(strings.Join(e.Events, ","), "all")},
			{"filter", string(e.Filter)},
			{"format", e.Format},
			{"signing", e.Signing},
			{"public key", e.PublicKey},
			{"headers", strings.Join(e.HeaderNames, ", ")},
		}, authFields(e.TLS, e.OAuth2), [][2]any{
			{"timeout", e.Timeout},
			{"retry schedule", e.RetrySchedule},
			{"rate limit", e.RateLimit},
			{"ordered", e.Ordered},
			{"order_by", strings.Join(e.OrderBy, ",")},
			{"alert emails", strings.Join(e.AlertEmails, ", ")},
			{"last event", e.LastEventAt},
		})
	})
}

func (o *operator) showSecret(key string, err error) error {
	if err != nil {
		return err
	}
	return o.show(struct {
		Key string `json:"key"`
	}{Key: key}, func() { fmt.Fprintln(o.out, key) })
}

func testEndpoint(ctx context.Context, o *operator, eventType string) error {
	a, err := o.TestEndpoint(ctx, o.args[0], eventType)
	if err != nil {
		return err
	}
	err = o.show(a, func() {
		fmt.Fprintln(o.out, terminal.Clean(a.Type+": "+describeAttempt(a)))
		for _, line := range a.ResponseHeaders.Lines() {
			fmt.Fprintln(o.out, "  "+terminal.Clean(line))
		}
	})
	if !a.Success {
		return errors.New("the endpoint did not take the test event")
	}
	return err
}

func describeAttempt(a client.Attempt) string {
	if a.Cause == string(attempt.Ack) {
		return "read from the feed, and acked"
	}
	outcome := a.Error
	if a.Status != 0 {
		outcome = strings.TrimSpace(fmt.Sprintf("HTTP %d %s %s", a.Status, a.Error, a.Answer))
	}
	return fmt.Sprintf("%s (%s)", outcome, terminal.Cell(a.Duration.Duration()))
}
