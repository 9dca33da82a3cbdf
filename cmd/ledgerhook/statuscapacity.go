package main

import (
	"fmt"
	"io"
	"strconv"

	"github.com/ledgerhook/ledgerhook/internal/ops/capacity"
	"github.com/ledgerhook/ledgerhook/internal/tools/terminal"
)

// printCapacity prints the time that each store has left, and then a warning for each that has little.
func printCapacity(out io.Writer, outlook *capacity.Outlook) {
	if outlook == nil {
		return
	}
	if outlook.Problem != "" {
		fmt.Fprintf(out, "It is not known when storage will be full: %s\n\n", terminal.Clean(outlook.Problem))
		return
	}
	fmt.Fprintf(out, "At %s events a second:\n", rateText(outlook.Rate))
	table := terminal.NewTable(out, "STORE", "USED", "LIMIT", "FULL IN", "NOTE")
	for _, s := range outlook.Stores {
		used, limit, left := scaledSize(s.Used), scaledSize(s.Limit), s.TimeLeft()
		switch s.State {
		case capacity.Unknown:
			used, limit, left = "", "", "not known"
		case capacity.Full:
			left = "full now"
		case capacity.Enough:
			left = fmt.Sprintf("never (peaks at %.0f%%)", 100*float64(s.Peak)/float64(max(s.Limit, 1)))
		}
		table.Row(s.Name, used, limit, left, s.Note)
	}
	table.Flush()
	for _, s := range outlook.Stores {
		if s.State == capacity.Full {
			fmt.Fprintf(out, "Warning: %q is full.\n", s.Name)
		} else if s.IsShort() {
			fmt.Fprintf(out, "Warning: %q will be full in %s at the present rate.\n", s.Name, s.TimeLeft())
		}
	}
	fmt.Fprintln(out)
}

func rateText(rate float64) string {
	if rate >= 100 {
		return strconv.FormatFloat(rate, 'f', 0, 64)
	}
	return strconv.FormatFloat(rate, 'g', 3, 64)
}

// scaledSize returns a size in the largest unit, from KiB, of which it has at least one.
func scaledSize(bytes int64) string {
	size, unit := float64(bytes)/(1<<10), "KiB"
	for _, larger := range []string{"MiB", "GiB", "TiB"} {
		if size >= 1<<10 {
			size, unit = size/(1<<10), larger
		}
	}
	return fmt.Sprintf("%.1f %s", size, unit)
}
