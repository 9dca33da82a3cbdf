package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"

	"github.com/spf13/cobra"

	"github.com/ledgerhook/ledgerhook/internal/tools/terminal"
	"github.com/ledgerhook/ledgerhook/pkg/client"
)

func newEventTypes() *cobra.Command {
	withType := func(name, short string, run func(context.Context, *operator) error) *cobra.Command {
		return operate(&cobra.Command{Use: name + " TYPE", Short: short, Args: cobra.ExactArgs(1)}, run)
	}
	set := withType("set", "Add a type, or change what is given of one", setEventType)
	set.Example = `  ledgerhook event-types set invoice.paid --description 'An invoice was paid.' --example '{"id":"inv_1"}'`
	set.Flags().String("description", "", "what an event of the type means")
	set.Flags().String("example", "", "the data of a sample event as `JSON`, which test events send (a new type has {})")
	set.MarkFlagsOneRequired("description", "example")

	group := newGroup("event-types", "Manage the catalogue of event types",
		operate(&cobra.Command{Use: "list", Short: "List the types", Args: cobra.NoArgs}, listEventTypes),
		withType("get", "Show a type with its example", func(ctx context.Context, o *operator) error { return o.showEventType(findEventType(ctx, o)) }),
		set,
		withConfirmation(withType("delete", "Remove a type that was added", deleteEventType)),
	)
	group.Long = "All tenants share the catalogue. It only describes types: events of a type that it lacks are still delivered."
	return group
}

func listEventTypes(ctx context.Context, o *operator) error {
	types, err := o.EventTypes(ctx)
	if err != nil {
		return err
	}
	return o.show(types, func() {
		table := terminal.NewTable(o.out, "TYPE", "DESCRIPTION")
		for _, t := range types {
			table.Row(t.Name, t.Description)
		}
		table.Flush()
	})
}

var errNoSuchType = errors.New("the catalogue has no type")

// findEventType returns the type that the command's argument names. The error wraps errNoSuchType if there is none.
func findEventType(ctx context.Context, o *operator) (client.EventType, error) {
	types, err := o.EventTypes(ctx)
	if err != nil {
		return client.EventType{}, err
	}
	var names []string
	for _, t := range types {
		names = append(names, t.Name)
	}
	i := slices.Index(names, o.args[0])
	if i < 0 {
		return client.EventType{}, fmt.Errorf("%w %.80q%s", errNoSuchType, o.args[0], didYouMean(nearest(o.args[0], names)))
	}
	return types[i], nil
}

func setEventType(ctx context.Context, o *operator) error {
	t, err := findEventType(ctx, o)
	if errors.Is(err, errNoSuchType) {
		if !o.flags.Changed("description") {
			return usagef("%w\na new type needs --description", err)
		}
		t, err = client.EventType{Name: o.args[0], Example: json.RawMessage("{}")}, nil
	}
	if err == nil && o.flags.Changed("example") {
		t.Example, err = filterJSON("--example", o.filter("example"))
	}
	if err != nil {
		return err
	}
	setIfGiven(o.flags, "description", &t.Description, o.filter("description"))
	return o.showEventType(o.PutEventType(ctx, t))
}

func deleteEventType(ctx context.Context, o *operator) error {
	preview := fmt.Sprintf("This removes the description and the example that were set for %s. Its events are still delivered.", o.args[0])
	if err := o.confirm(ctx, preview); err != nil {
		return err
	}
	return o.showDone("Deleted.", o.DeleteEventType(ctx, o.args[0]))
}

func (o *operator) showEventType(t client.EventType, err error) error {
	if err != nil {
		return err
	}
	return o.show(t, func() {
		printFields(o.out, [][2]any{{"type", t.Name}, {"description", t.Description}})
		fmt.Fprintf(o.out, "\n%s\n", terminal.Clean(terminal.JSON(t.Example)))
	})
}
