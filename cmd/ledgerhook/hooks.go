package main

import (
	"context"
	"fmt"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/ledgerhook/ledgerhook/internal/delivery/outbound"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/endpoint"
	"github.com/ledgerhook/ledgerhook/internal/tools/terminal"
	"github.com/ledgerhook/ledgerhook/pkg/client"
)

func newHooks() *cobra.Command {
	var fresh, changes hookFlags
	create := withTenant(operate(&cobra.Command{
		Use: "create", Short: "Create a hook, and print its id", Args: cobra.NoArgs,
		Long:    "The hook is active at once, and gets the tenant's transaction events that are published from now on.",
		Example: "  ledgerhook hooks create --type post --url https://example.com/hook --retries 3",
	}, func(ctx context.Context, o *operator) error { return createHook(ctx, o, &fresh) }))
	fresh.register(create.Flags())
	cobra.CheckErr(create.MarkFlagRequired("type"))
	cobra.CheckErr(create.MarkFlagRequired("url"))

	update := withID("update", "Change the settings that are given", func(ctx context.Context, o *operator) error { return updateHook(ctx, o, &changes) })
	changes.register(update.Flags())

	return newGroup("hooks", "Manage transaction hooks", create, update,
		withTenant(operate(&cobra.Command{Use: "list", Short: "List a tenant's hooks", Args: cobra.NoArgs}, listHooks)),
		withID("get", "Show a hook", func(ctx context.Context, o *operator) error { return o.showHook(o.Hook(ctx, o.args[0])) }),
		withConfirmation(withID("delete", "Delete a hook, and drop what it is still owed", func(ctx context.Context, o *operator) error {
			if err := confirmDeletion(ctx, o, endpoint.Hook); err != nil {
				return err
			}
			return o.showDone("Deleted.", o.DeleteHook(ctx, o.args[0]))
		})),
	)
}

func createHook(ctx context.Context, o *operator, flags *hookFlags) error {
	spec := client.HookSpec{Active: new(true)}
	if err := flags.applyTo(o.flags, &spec); err != nil {
		return err
	}
	created, err := o.CreateHook(ctx, spec)
	if err != nil {
		return err
	}
	return o.show(created, func() {
		o.warn(hookWarnings(created))
		if !created.Blocking && !o.flags.Changed("retries") {
			fmt.Fprintln(o.errOut, "This hook gets one attempt for each event. --retries allows more.")
		}
		fmt.Fprintln(o.out, created.ID)
	})
}

// updateHook reads the hook first, because the API replaces the fields that Blnk also has.
func updateHook(ctx context.Context, o *operator, flags *hookFlags) error {
	h, err := o.Hook(ctx, o.args[0])
	if err != nil {
		return err
	}
	spec := client.HookSpec{Name: h.Name, URL: h.URL, Type: h.Type, Active: &h.Active, Timeout: h.Timeout, RetryCount: h.RetryCount}
	if err := flags.applyTo(o.flags, &spec); err != nil {
		return err
	}
	return o.showHook(o.ReplaceHook(ctx, h.ID, spec))
}

func listHooks(ctx context.Context, o *operator) error {
	hooks, err := o.Hooks(ctx)
	if err != nil {
		return err
	}
	return o.show(hooks, func() {
		table := terminal.NewTable(o.out, "ID", "TYPE", "ACTIVE", "LAST RUN", "NAME", "URL")
		for _, h := range hooks {
			kind := strings.ToLower(strings.TrimSuffix(h.Type, "_TRANSACTION"))
			if h.Blocking {
				kind += ",blocking"
			}
			table.Row(h.ID, kind, h.Active, lastResult(h), h.Name, hookURL(h))
		}
		table.Flush()
		o.noteIfEmpty(len(hooks), "hooks")
	})
}

func (o *operator) showHook(h client.Hook, err error) error {
	if err != nil {
		return err
	}
	return o.show(h, func() {
		o.warn(hookWarnings(h))
		printFields(o.out, [][2]any{
			{"id", h.ID},
			{"name", h.Name},
			{"type", h.Type},
			{"url", hookURL(h)},
			{"active", h.Active},
			{"events", strings.Join(h.Events, ",")},
			{"blocking", h.Blocking},
			{"fail open", h.FailOpen},
			{"timeout", time.Duration(h.Timeout) * time.Second},
			{"attempts", h.RetryCount + 1},
		}, authFields(h.TLS, h.OAuth2), [][2]any{
			{"created", h.CreatedAt},
			{"last run", h.LastRun},
			{"last result", lastResult(h)},
		})
	})
}

// hookURL returns the hook's URL without its password.
func hookURL(h client.Hook) string {
	parsed, err := outbound.ParseURL(h.URL)
	if err != nil {
		return ""
	}
	return parsed.Redacted()
}

func lastResult(h client.Hook) string {
	switch {
	case h.LastRun.IsZero():
		return ""
	case h.LastSuccess:
		return "succeeded"
	default:
		return "failed"
	}
}

func hookWarnings(h client.Hook) []string {
	switch {
	case h.Active:
		return nil
	case h.Blocking:
		return []string{"the hook is inactive, so transactions are allowed without asking it; --active turns it on"}
	default:
		return []string{"the hook is inactive, and what is published meanwhile is never sent to it; --active turns it on"}
	}
}
