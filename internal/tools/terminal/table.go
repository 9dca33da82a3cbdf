package terminal

import (
	"cmp"
	"fmt"
	"io"
	"strings"
	"text/tabwriter"
	"time"
)

// empty is the cell of an empty value.
const empty = "-"

// A Table prints rows in aligned columns. On a terminal, the columns that do not fit are moved under their row, so
// that no value is cut. Anywhere else each row is one line, for scripts to read.
type Table struct {
	out    io.Writer
	titles []string
	rows   [][]string
}

// NewTable starts a table, with a heading if there are titles.
func NewTable(w io.Writer, titles ...any) *Table { return &Table{out: w, titles: cells(titles)} }

// Row adds a row.
func (t *Table) Row(values ...any) { t.rows = append(t.rows, cells(values)) }

// Flush prints the table. Call it once, after the last row.
func (t *Table) Flush() {
	if limit := Width(t.out); limit > 0 {
		for _, line := range fit(t.titles, t.rows, limit) {
			fmt.Fprintln(t.out, line)
		}
		return
	}
	writer := tabwriter.NewWriter(t.out, 0, 0, len(gap), ' ', 0)
	if len(t.titles) > 0 {
		fmt.Fprintln(writer, strings.Join(t.titles, "\t"))
	}
	for _, row := range t.rows {
		fmt.Fprintln(writer, strings.Join(row, "\t"))
	}
	_ = writer.Flush() // as with Fprintln, there is nowhere to report a failed write
}

func cells(values []any) []string {
	texts := make([]string, len(values))
	for i, value := range values {
		texts[i] = Cell(value)
	}
	return texts
}

// Cell formats a value for people, and returns "-" for an empty value. The result is safe to print.
func Cell(value any) string {
	switch value := value.(type) {
	case *time.Time:
		if value == nil {
			return empty
		}
		return Cell(*value)
	case time.Time:
		if value.IsZero() {
			return empty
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
		return cmp.Or(Clean(fmt.Sprint(value)), empty)
	}
}
