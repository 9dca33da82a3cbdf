package main

import (
	"context"
	"fmt"
	"slices"

	"github.com/spf13/cobra"

	"github.com/ledgerhook/ledgerhook/internal/tools/terminal"
	"github.com/ledgerhook/ledgerhook/pkg/client"
)

func newMonitors() *cobra.Command {
	var fresh, changes monitorFlags
	create := withTenant(operate(&cobra.Command{
		Use: "create", Short: "Create a monitor, and print its id", Args: cobra.NoArgs,
		Long:    "The monitor publishes a balance.monitor event when the balance meets the condition. It applies to the events that are published from now on.",
		Example: "  ledgerhook monitors create --balance bln_1 --when 'balance < 100.50' --precision 100",
	}, func(ctx context.Context, o *operator) error { return createMonitor(ctx, o, &fresh) }))
	fresh.register(create.Flags())
	cobra.CheckErr(create.MarkFlagRequired("balance"))
	cobra.CheckErr(create.MarkFlagRequired("when"))

	update := withID("update", "Change the settings that are given", func(ctx context.Context, o *operator) error { return updateMonitor(ctx, o, &changes) })
	changes.register(update.Flags())
	update.MarkFlagsOneRequired("balance", "when", "precision", "trigger", "description", "meta-data")

	list := withTenant(operate(&cobra.Command{Use: "list", Short: "List a tenant's monitors", Args: cobra.NoArgs}, listMonitors))
	list.Flags().String("balance", "", "only the monitors of the balance with this `id`")

	return newGroup("monitors", "Manage alerts on balances", create, list, update,
		withID("get", "Show a monitor", showMonitor),
		withConfirmation(withID("delete", "Delete a monitor", deleteMonitor)),
	)
}

func createMonitor(ctx context.Context, o *operator, flags *monitorFlags) error {
	var spec client.MonitorSpec
	if err := flags.applyTo(ctx, o, &spec); err != nil {
		return err
	}
	created, err := o.CreateMonitor(ctx, spec)
	if err != nil {
		return err
	}
	return o.show(created, func() {
		o.warn(monitorWarnings(created))
		fmt.Fprintln(o.out, created.ID)
	})
}

// updateMonitor reads the monitor first, because the API replaces all of its settings.
func updateMonitor(ctx context.Context, o *operator, flags *monitorFlags) error {
	m, err := o.Monitor(ctx, o.args[0])
	if err != nil {
		return err
	}
	spec := client.MonitorSpec{
		BalanceID: m.BalanceID, Condition: m.Condition.ConditionSpec, Description: m.Description,
		MetaData: m.MetaData, CallBackURL: m.CallBackURL, Trigger: m.Trigger,
	}
	if err := flags.applyTo(ctx, o, &spec); err != nil {
		return err
	}
	if err := o.ReplaceMonitor(ctx, m.ID, spec); err != nil {
		return err
	}
	return showMonitor(ctx, o)
}

func deleteMonitor(ctx context.Context, o *operator) error {
	m, err := o.Monitor(ctx, o.args[0])
	if err != nil {
		return err
	}
	if err := o.confirm(ctx, fmt.Sprintf("This deletes the monitor that alerts when %s has %s.", m.BalanceID, conditionText(m))); err != nil {
		return err
	}
	return o.showDone("Deleted.", o.DeleteMonitor(ctx, m.ID))
}

func showMonitor(ctx context.Context, o *operator) error {
	m, err := o.Monitor(ctx, o.args[0])
	if err != nil {
		return err
	}
	return o.show(m, func() {
		o.warn(m.Warnings)
		printFields(o.out, [][2]any{
			{"id", m.ID},
			{"balance", m.BalanceID},
			{"when", conditionText(m)},
			{"precision", m.Condition.Precision},
			{"threshold", fmt.Sprint(m.Condition.PreciseValue, " in minor units")},
			{"trigger", m.Trigger},
			{"state", m.State},
			{"description", m.Description},
			{"meta data", terminal.JSON(m.MetaData)},
			{"created", m.CreatedAt},
		})
	})
}

func listMonitors(ctx context.Context, o *operator) (err error) {
	var monitors []client.Monitor
	what := "monitors"
	if id := o.filter("balance"); id != "" {
		what = "monitors of the balance " + id
		monitors, err = o.MonitorsOfBalance(ctx, id)
	} else {
		monitors, err = o.Monitors(ctx)
	}
	if err != nil {
		return err
	}
	return o.show(monitors, func() {
		var warnings []string
		table := terminal.NewTable(o.out, "ID", "BALANCE", "WHEN", "TRIGGER", "STATE", "DESCRIPTION")
		for _, m := range monitors {
			table.Row(m.ID, m.BalanceID, conditionText(m), m.Trigger, monitorState(m), m.Description)
			if len(m.Warnings) > 0 {
				warnings = append(warnings, m.ID)
			}
		}
		table.Flush()
		o.noteIfEmpty(len(monitors), what)
		if len(warnings) > 0 {
			o.warn([]string{fmt.Sprintf("the alerts of %s may be wrong; 'ledgerhook monitors get %s --tenant %s' says why",
				plural(len(warnings), "monitor"), warnings[0], o.tenant())})
		}
	})
}

func conditionText(m client.Monitor) string {
	return fmt.Sprintf("%s %s %s", m.Condition.Field, m.Condition.Operator, m.Condition.Value)
}

// monitorState returns the state as one word. The state of a monitor whose balance is not known is a whole sentence.
func monitorState(m client.Monitor) string {
	if m.State == "armed" || m.State == "triggered" {
		return m.State
	}
	return "waiting"
}

// monitorWarnings adds a warning if the monitor cannot alert yet, since a misspelt balance id looks just like that.
func monitorWarnings(m client.Monitor) []string {
	if monitorState(m) != "waiting" {
		return m.Warnings
	}
	return slices.Concat([]string{fmt.Sprintf("the balance %s is not known yet, so the monitor is %s", m.BalanceID, m.State)}, m.Warnings)
}
