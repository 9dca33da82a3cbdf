package main

import (
	"context"
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/ledgerhook/ledgerhook/internal/platform/moment"
	"github.com/ledgerhook/ledgerhook/internal/platform/settings"
	"github.com/ledgerhook/ledgerhook/internal/tools/terminal"
	"github.com/ledgerhook/ledgerhook/pkg/client"
)

const expiryHelp = "90d (from now), 2026-12-01 (UTC) or 2026-12-01T15:04:05+01:00"

type keyFlags struct {
	name, expires string
	scopes        []string
}

// spec sends a flag that is given but empty, so that an unset shell variable cannot make a key with more rights.
func (f *keyFlags) spec(o *operator) (client.KeySpec, error) {
	spec := client.KeySpec{Name: f.name}
	if o.flags.Changed("scopes") {
		scopes := []client.Scope{}
		for _, scope := range f.scopes {
			scopes = append(scopes, client.Scope(keyword(scope)))
		}
		spec.Scopes = &scopes
	}
	if !o.flags.Changed("expires") {
		return spec, nil
	}
	expires, err := moment.Parse(f.expires, time.Now())
	if life, notDuration := settings.ParseDuration(strings.TrimPrefix(keyword(f.expires), "in ")); notDuration == nil {
		expires, err = time.Now().Add(life).Truncate(time.Millisecond), nil
	}
	if err != nil || expires.IsZero() {
		return spec, usagef("--expires: cannot read %.60q as a time; use %s", f.expires, expiryHelp)
	}
	spec.ExpiresAt = &expires
	return spec, nil
}

func scopesOf(key client.Key) string {
	var names []string
	for _, scope := range []client.Scope{client.ScopePublish, client.ScopeRead, client.ScopeManage} {
		if key.Has(scope) {
			names = append(names, string(scope))
		}
	}
	return strings.Join(names, ",")
}

func expiryOf(key client.Key) string {
	if key.ExpiresAt != nil && key.ExpiresAt.Before(time.Now()) {
		return terminal.Cell(*key.ExpiresAt) + " (expired)"
	}
	return timeOrNever(key.ExpiresAt)
}

func timeOrNever(t *time.Time) string {
	if t == nil {
		return "never"
	}
	return terminal.Cell(*t)
}

func newKeys() *cobra.Command {
	var flags keyFlags
	create := withTenant(operate(&cobra.Command{
		Use: "create", Short: "Make a key for one tenant, and print it once", Args: cobra.NoArgs,
		Example: "  ledgerhook keys create --tenant acme --name dashboard\n  ledgerhook keys create --tenant acme --scopes publish --expires 90d",
	},
		func(ctx context.Context, o *operator) error {
			spec, err := flags.spec(o)
			if err != nil {
				return err
			}
			key, err := o.CreateKey(ctx, spec)
			if err != nil {
				return err
			}
			return o.show(key, func() {
				if key.ExpiresAt != nil {
					fmt.Fprintf(o.errOut, "The key expires at %s.\n", terminal.Cell(key.ExpiresAt))
				}
				fmt.Fprintf(o.errOut, "Made %s for tenant %s. It is not shown again:\n", key.ID, key.Tenant)
				fmt.Fprintln(o.out, key.Key)
			})
		}))
	create.Flags().StringVar(&flags.name, "name", "", "what the key is for")
	create.Flags().StringSliceVar(&flags.scopes, "scopes", nil, "what the key may do: any of publish, read and manage (default read,manage)")
	create.Flags().StringVar(&flags.expires, "expires", "", "when the key stops working: "+expiryHelp+" (default never)")

	list := operate(&cobra.Command{Use: "list", Short: "List a tenant's keys", Args: cobra.NoArgs}, func(ctx context.Context, o *operator) error {
		keys, err := o.Keys(ctx)
		if err != nil {
			return err
		}
		return o.show(keys, func() {
			printKeys(o.out, keys)
			o.noteIfEmpty(len(keys), "keys")
		})
	})
	revoke := operate(&cobra.Command{Use: "revoke ID", Short: "End a key at once", Args: cobra.ExactArgs(1)}, func(ctx context.Context, o *operator) error {
		if err := confirmRevocation(ctx, o); err != nil {
			return err
		}
		return o.showDone("Revoked.", o.RevokeKey(ctx, o.args[0]))
	})
	return newGroup("keys", "Manage tenants' API keys", create, withTenant(list), withConfirmation(withTenant(revoke)))
}

// printKeys gives a script the three columns that it has always had, and a person more.
func printKeys(out io.Writer, keys []client.Key) {
	titles := []any{"ID", "CREATED", "NAME"}
	if terminal.Is(out) {
		titles = append(titles, "SCOPES", "EXPIRES", "LAST USED")
	}
	table := terminal.NewTable(out, titles...)
	for _, key := range keys {
		row := []any{key.ID, key.CreatedAt, key.Name, scopesOf(key), expiryOf(key), timeOrNever(key.LastUsedAt)}
		table.Row(row[:len(titles)]...)
	}
	table.Flush()
}
