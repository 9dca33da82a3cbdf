package intake

import (
	"context"
	"fmt"
	"strings"

	"github.com/ledgerhook/ledgerhook/pkg/event"
	"github.com/ledgerhook/ledgerhook/pkg/publisher"
)

// A Report says what became of each event of a file.
type Report []Outcome

// An Outcome is the receipt for the event on a line. Its sequence is 0 if the
// log did not acknowledge it.
type Outcome struct {
	Line int `json:"line"`
	publisher.Receipt
}

// NewReport returns a Report in which none of the events has been published yet.
func NewReport(events []Numbered) Report {
	report := make(Report, len(events))
	for i, e := range events {
		report[i] = Outcome{Line: e.Line, Receipt: publisher.Receipt{ID: e.Event.ID}}
	}
	return report
}

// A Destination stores a batch of events in their order. With an error, it returns the receipts that it has so far.
type Destination func(context.Context, []event.Event) ([]publisher.Receipt, error)

// Publish stores the events in order, and stops at the first batch that fails. A batch has at most MaxBatch events,
// and stays within maxBytes unless it is a single event.
func Publish(ctx context.Context, store Destination, maxBytes int, events []Numbered) (Report, error) {
	report, done := NewReport(events), 0
	for rest := events; len(rest) > 0; {
		batch := firstBatch(rest, maxBytes)
		rest = rest[len(batch):]
		receipts, err := store(ctx, batch)
		for _, receipt := range receipts {
			report[done].Receipt = receipt
			done++
		}
		if err != nil {
			return report, err
		}
	}
	return report, nil
}

func firstBatch(events []Numbered, maxBytes int) (batch []event.Event) {
	for _, e := range events[:min(len(events), MaxBatch)] {
		encoded, _ := e.Event.MarshalJSON() // File has validated the event
		maxBytes -= len(encoded) + len(",")
		if maxBytes < len("[]") && len(batch) > 0 {
			break
		}
		batch = append(batch, e.Event)
	}
	return batch
}

// String sums the report up, and names the lines that are not known to be published.
func (r Report) String() string {
	var stored, duplicates int
	var first, last uint64
	for _, outcome := range r {
		if outcome.Duplicate {
			duplicates++
		} else if outcome.Sequence != 0 {
			stored++
			if stored == 1 {
				first = outcome.Sequence
			}
			last = outcome.Sequence
		}
	}
	text := fmt.Sprintf("published %d of %d", stored, len(r))
	if stored == 1 {
		text += fmt.Sprintf(", at sequence %d", first)
	} else if stored > 1 {
		text += fmt.Sprintf(", at sequences %d to %d", first, last)
	}
	if duplicates > 0 {
		text += fmt.Sprintf("; duplicates that the log had already: %d", duplicates)
	}
	if stored+duplicates < len(r) {
		text += "; not acknowledged: " + r.unacknowledgedLines()
	}
	return text
}

func (r Report) unacknowledgedLines() string {
	var runs []string
	for i := 0; i < len(r); i++ {
		if r[i].Sequence != 0 {
			continue
		}
		start := i
		for i+1 < len(r) && r[i+1].Sequence == 0 {
			i++
		}
		switch start {
		case i:
			runs = append(runs, fmt.Sprintf("event %d (line %d)", start+1, r[start].Line))
		default:
			runs = append(runs, fmt.Sprintf("events %d to %d (lines %d to %d)", start+1, i+1, r[start].Line, r[i].Line))
		}
	}
	return strings.Join(runs, ", ")
}
