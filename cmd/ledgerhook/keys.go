package main

import (
	"context"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/ledgerhook/ledgerhook/internal/tools/terminal"
	"github.com/ledgerhook/ledgerhook/pkg/client"
)

func newKeys() *cobra.Command {
	var name string
	create := withTenant(operate(&cobra.Command{Use: "create", Short: "Make a key for one tenant, and print it once", Args: cobra.NoArgs},
		func(ctx context.Context, o *operator) error {
			key, err := o.CreateKey(ctx, client.KeySpec{Name: name})
			if err != nil {
				return err
			}
			return o.show(key, func() {
				fmt.Fprintf(o.errOut, "Made %s for tenant %s. It is not shown again:\n", key.ID, key.Tenant)
				fmt.Fprintln(o.out, key.Key)
			})
		}))
	create.Flags().StringVar(&name, "name", "", "what the key is for")

	list := operate(&cobra.Command{Use: "list", Short: "List a tenant's keys", Args: cobra.NoArgs}, func(ctx context.Context, o *operator) error {
		keys, err := o.Keys(ctx)
		if err != nil {
			return err
		}
		return o.show(keys, func() {
			table := terminal.NewTable(o.out, "ID", "CREATED", "NAME")
			for _, key := range keys {
				table.Row(key.ID, key.CreatedAt, key.Name)
			}
			table.Flush()
		})
	})
	revoke := operate(&cobra.Command{Use: "revoke ID", Short: "End a key at once", Args: cobra.ExactArgs(1)}, func(ctx context.Context, o *operator) error {
		return o.showDone("Revoked.", o.RevokeKey(ctx, o.args[0]))
	})
	return newGroup("keys", "Manage tenants' API keys", create, withTenant(list), withTenant(revoke))
}
