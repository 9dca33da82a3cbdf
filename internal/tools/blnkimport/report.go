package blnkimport

import (
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/ledgerhook/ledgerhook/internal/balances/monitor"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/imported"
	"github.com/ledgerhook/ledgerhook/internal/tools/terminal"
)

// The outcomes that an item can have besides those that the API reports.
const (
	// Skipped is for an item that is left out on purpose.
	Skipped imported.Outcome = "skipped"
	Failed  imported.Outcome = "failed"
)

// A Report says what became of each hook and monitor, or what would in a dry run.
type Report struct {
	DryRun bool   `json:"dry_run"`
	Tenant string `json:"tenant"`
	// Hooks and Monitors are nil if Blnk's list was not read.
	Hooks    []Item `json:"hooks"`
	Monitors []Item `json:"monitors"`
	// Warnings are those that concern no single item.
	Warnings []string `json:"warnings,omitempty"`
	// Errors say why the report may lack items: a list could not be read, or the import stopped early.
	Errors []string `json:"errors,omitempty"`
}

// An Item is one hook or monitor.
type Item struct {
	ID      string           `json:"id"`
	Outcome imported.Outcome `json:"outcome"`
	// Summary describes the item for people. Of a hook's URL it has only the scheme, host and port.
	Summary string `json:"summary,omitzero"`
	// Reason says why the item was skipped or failed.
	Reason string `json:"reason,omitzero"`
	// Differences are the fields in which Ledgerhook's copy differed from Blnk's.
	Differences []string `json:"differences,omitempty"`
	Warnings    []string `json:"warnings,omitempty"`
}

// Count returns how many hooks and monitors have the outcome.
func (r *Report) Count(outcome imported.Outcome) int {
	return count(r.Hooks, outcome) + count(r.Monitors, outcome)
}

func count(items []Item, outcome imported.Outcome) (n int) {
	for _, item := range items {
		if item.Outcome == outcome {
			n++
		}
	}
	return n
}

// mergeDerivedWarnings replaces a warning that every monitor may have with a single one.
func (r *Report) mergeDerivedWarnings() {
	affected := 0
	for i := range r.Monitors {
		item := &r.Monitors[i]
		at := slices.Index(item.Warnings, monitor.DerivedWarning)
		if at >= 0 {
			item.Warnings = slices.Delete(item.Warnings, at, at+1)
			affected++
		}
	}
	if affected > 0 {
		r.Warnings = append(r.Warnings, fmt.Sprintf("for %d of the monitors, %s", affected, monitor.DerivedWarning))
	}
}

// AllWarnings returns the items' warnings, each after its item's id, and then the report's own.
func (r *Report) AllWarnings() (warnings []string) {
	for _, item := range slices.Concat(r.Hooks, r.Monitors) {
		for _, warning := range item.Warnings {
			warnings = append(warnings, item.ID+": "+warning)
		}
	}
	return append(warnings, r.Warnings...)
}

// Print writes a line for each item that is not unchanged, and then the totals. It leaves out warnings and errors.
func (r *Report) Print(out io.Writer) {
	table := terminal.NewTable(out)
	for _, item := range slices.Concat(r.Hooks, r.Monitors) {
		if item.Outcome != imported.Unchanged {
			table.Row(item.Outcome, fmt.Sprintf("%.128s", item.ID), item.details())
		}
	}
	table.Flush()
	fmt.Fprintf(out, "Tenant %s. Hooks: %s. Monitors: %s.\n", r.Tenant, totals(r.Hooks), totals(r.Monitors))
	if r.Count(imported.Kept) > 0 {
		fmt.Fprintln(out, "What was kept differs from Blnk's version. --overwrite replaces it with Blnk's.")
	}
	if r.DryRun {
		fmt.Fprintln(out, "This was a dry run, so nothing was changed.")
	} else if r.Count(imported.Created) > 0 {
		fmt.Fprintln(out, "Blnk still has its own copies. Until you delete them there, receivers can get each request and alert twice.")
	}
}

func (item *Item) details() string {
	parts := []string{item.Summary, item.Reason}
	if len(item.Differences) > 0 {
		parts = append(parts, "different in Ledgerhook: "+strings.Join(item.Differences, ", "))
	}
	return strings.Join(slices.DeleteFunc(parts, func(part string) bool { return part == "" }), "; ")
}

func totals(items []Item) string {
	if items == nil {
		return "not read"
	}
	var parts []string
	for _, outcome := range []imported.Outcome{imported.Created, imported.Overwritten, imported.Unchanged, imported.Kept, Skipped, Failed} {
		n := count(items, outcome)
		if n > 0 {
			parts = append(parts, fmt.Sprintf("%d %s", n, outcome))
		}
	}
	if len(parts) == 0 {
		return "none"
	}
	return strings.Join(parts, ", ")
}
