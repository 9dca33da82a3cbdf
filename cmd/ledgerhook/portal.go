package main

import (
	"context"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/ledgerhook/ledgerhook/internal/tools/terminal"
	"github.com/ledgerhook/ledgerhook/pkg/client"
)

func newPortal() *cobra.Command {
	var readOnly bool
	command := operate(&cobra.Command{Use: "portal", Short: "Print a link that opens a tenant's portal once", Args: cobra.NoArgs},
		func(ctx context.Context, o *operator) error {
			link, err := o.PortalLink(ctx, client.PortalSpec{ReadOnly: readOnly})
			if err != nil {
				return err
			}
			return o.show(link, func() { fmt.Fprintln(o.out, terminal.Clean(link.URL)) })
		})
	command.Flags().BoolVar(&readOnly, "read-only", false, "let the visitor change nothing")
	return withTenant(command)
}
