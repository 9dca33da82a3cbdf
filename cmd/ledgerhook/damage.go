package main

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"slices"

	"github.com/spf13/cobra"

	"github.com/ledgerhook/ledgerhook/internal/ops/operations"
	"github.com/ledgerhook/ledgerhook/internal/platform/damage"
	"github.com/ledgerhook/ledgerhook/internal/tools/terminal"
)

func newDamage() *cobra.Command {
	list := operate(&cobra.Command{
		Use:   "damage",
		Short: "List what storage has lost, and what was repaired",
		Long: "Checks the streams, and lists each case of damage with what it means and what to do.\n" +
			"It exits with 1 until every loss has been accepted with 'ledgerhook damage accept'.",
		Args: cobra.NoArgs,
	}, listDamage)

	var request damage.AcceptRequest
	accept := operate(&cobra.Command{
		Use:   "accept [ID...]",
		Short: "Record that you know of the damage, and end the stop that it caused",
		Long: "Accepts the named incidents, or all that are open. It brings nothing back, and the incidents stay on record.\n" +
			"If endpoints were damaged, it disables every endpoint and hook until you have checked it, since one may have a former URL.\n" +
			"If keys were damaged, it revokes every tenant's keys, since a revoked one may be valid again.",
	}, func(ctx context.Context, o *operator) error {
		request.IDs = o.args
		if err := confirmAcceptance(ctx, o, request); err != nil {
			return err
		}
		return acceptDamage(ctx, o, request)
	})
	accept.Flags().BoolVar(&request.AsIs, "as-is", false, "disable and revoke nothing, because you know that the records that are left are current")
	list.AddCommand(withConfirmation(accept))
	return list
}

func listDamage(ctx context.Context, o *operator) error {
	var page operations.Page[damage.Incident]
	if err := o.Do(ctx, http.MethodGet, "/v1/damage", nil, &page); err != nil {
		return err
	}
	incidents := damage.Incidents(page.Data)
	err := o.show(incidents, func() {
		printDamage(o.out, incidents)
		if len(incidents) == 0 {
			fmt.Fprintln(o.out, "No damage has been found.")
		}
	})
	if err != nil {
		return err
	}
	return damageError(incidents.Open())
}

// confirmAcceptance asks only a person, because listing the incidents checks the streams again.
func confirmAcceptance(ctx context.Context, o *operator, request damage.AcceptRequest) error {
	if !o.willAsk() {
		return nil
	}
	var page operations.Page[damage.Incident]
	if err := o.Do(ctx, http.MethodGet, "/v1/damage", nil, &page); err != nil {
		return confirmUncounted(ctx, o, "accepts the incidents", err)
	}
	chosen := slices.DeleteFunc(damage.Incidents(page.Data).Open(), func(i damage.Incident) bool {
		return len(request.IDs) > 0 && !slices.Contains(request.IDs, i.ID)
	})
	if len(chosen) == 0 {
		return nil
	}
	printDamage(o.errOut, chosen)
	preview := fmt.Sprintf("This accepts %s.", plural(len(chosen), "incident"))
	if !request.AsIs {
		preview += " If endpoints were damaged, it disables every endpoint and hook. If keys were damaged, it revokes every tenant's keys."
	}
	return o.confirm(ctx, preview)
}

func acceptDamage(ctx context.Context, o *operator, request damage.AcceptRequest) error {
	var done damage.Acceptance
	if err := o.Do(ctx, http.MethodPost, "/v1/damage/accept", request, &done); err != nil {
		return err
	}
	return o.show(done, func() {
		printDamage(o.out, done.Accepted)
		if len(done.Accepted) == 0 {
			fmt.Fprintln(o.out, "There was nothing to accept.")
		}
		if done.Disabled > 0 {
			fmt.Fprintf(o.out, "Endpoints and hooks that are now disabled: %d. Their events stay owed. Check each, and then resume the endpoint or update the hook.\n", done.Disabled)
		}
		if done.Revoked > 0 {
			fmt.Fprintf(o.out, "Keys that are now revoked: %d. Give the tenants new ones with 'ledgerhook keys create'.\n", done.Revoked)
		}
	})
}

func printDamage(out io.Writer, incidents damage.Incidents) {
	for _, i := range incidents {
		state := string(i.Outcome)
		if !i.Accepted.IsZero() {
			state += ", accepted " + terminal.Cell(i.Accepted)
		}
		fmt.Fprintf(out, "%s  %s  found %s  %s\n  %s\n\n", i.ID, i.Stream, terminal.Cell(i.Found), state, terminal.Clean(i.Detail))
	}
}

// damageError returns nil if there are no incidents.
func damageError(open damage.Incidents) error {
	if len(open) == 0 {
		return nil
	}
	return fmt.Errorf("storage is damaged; incidents that are open: %d; once you have dealt with them, run 'ledgerhook damage accept'", len(open))
}
