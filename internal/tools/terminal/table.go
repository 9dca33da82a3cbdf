package terminal

import (
	"cmp"
	"fmt"
	"io"
	"strings"
	"text/tabwriter"
	"time"
)

// A Table prints rows in aligned columns.
type Table struct{ writer *tabwriter.Writer }

// NewTable starts a table, with a heading if there are titles.
func NewTable(w io.Writer, titles ...any) Table {
	t := Table{writer: tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)}
	if len(titles) > 0 {
		t.Row(titles...)
	}
	return t
}

// Row adds a row.
func (t Table) Row(cells ...any) {
	texts := make([]string, len(cells))
	for i, cell := range cells {
		texts[i] = Cell(cell)
	}
	fmt.Fprintln(t.writer, strings.Join(texts, "\t"))
}

// Flush prints the rows so far.
func (t Table) Flush() { _ = t.writer.Flush() } // as with Fprintln, there is nowhere to report a failed write

// Cell formats a value for people, and returns "-" for an empty value. The result is safe to print.
func Cell(value any) string {
	switch value := value.(type) {
	case *time.Time:
		if value == nil {
			return "-"
		}
		return Cell(*value)
	case time.Time:
		if value.IsZero() {
			return "-"
		}
		return value.UTC().Format(time.RFC3339)
	case time.Duration:
		if day := 24 * time.Hour; value >= 2*day {
			return fmt.Sprintf("%dd", value/day)
		}
		for _, unit := range []time.Duration{time.Second, time.Millisecond} {
			if value >= 10*unit {
				return value.Round(unit).String()
			}
		}
		return value.Round(100 * time.Microsecond).String()
	default:
		return cmp.Or(Clean(fmt.Sprint(value)), "-")
	}
}
