package main

import (
	"context"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/ledgerhook/ledgerhook/internal/ops/operations"
	"github.com/ledgerhook/ledgerhook/internal/tools/terminal"
	"github.com/ledgerhook/ledgerhook/pkg/client"
)

func newTenants() *cobra.Command {
	return newGroup("tenants", "List the tenants", operate(&cobra.Command{
		Use: "list", Short: "List the tenants, with what each has", Args: cobra.NoArgs,
		Long: "A tenant is not created. It is listed as soon as it has an event in the log, an endpoint, a hook, a monitor or a key.",
	}, listTenants))
}

func listTenants(ctx context.Context, o *operator) (err error) {
	tenants := []client.Tenant{}
	var page client.TenantPage
	for more := true; more; more = page.Next != "" {
		page, err = o.Tenants(ctx, client.PageQuery{Cursor: page.Next, Limit: operations.MaxLongLimit})
		if err != nil {
			return err
		}
		tenants = append(tenants, page.Data...)
	}
	o.warn(page.Warnings)
	return o.show(tenants, func() {
		table := terminal.NewTable(o.out, "TENANT", "EVENTS", "ENDPOINTS", "HOOKS", "MONITORS", "KEYS")
		for _, t := range tenants {
			var events string
			if t.Events != nil {
				events = fmt.Sprint(*t.Events)
			}
			table.Row(t.Name, events, t.Endpoints, t.Hooks, t.Monitors, t.Keys)
		}
		table.Flush()
		if len(tenants) == 0 {
			fmt.Fprintln(o.errOut, "There are no tenants yet. A tenant appears with its first event, endpoint, hook, monitor or key.")
		}
	})
}
