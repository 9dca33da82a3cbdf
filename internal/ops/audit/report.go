package audit

import (
	"fmt"
	"strings"

	"github.com/RoaringBitmap/roaring/v2/roaring64"
)

// A Range is the sequences from one to another, both included.
type Range struct {
	From uint64 `json:"from_seq"`
	To   uint64 `json:"to_seq"`
}

// A Report is the result of an audit.
type Report struct {
	Unaccounted uint64    `json:"unaccounted"`
	Range       Range     `json:"range"`
	Endpoints   []Account `json:"endpoints"`
}

// Summary is the report in a sentence.
func (r Report) Summary() string {
	var sum Account
	for _, a := range r.Endpoints {
		sum.Owed, sum.Delivered, sum.Waiting = sum.Owed+a.Owed, sum.Delivered+a.Delivered, sum.Waiting+a.Waiting
		sum.Failed, sum.Expired = sum.Failed+a.Failed, sum.Expired+a.Expired
	}
	if sum.Owed == 0 {
		return "Nothing is owed within what was chosen."
	}
	return fmt.Sprintf("Of %d owed from sequence %d to %d: %d delivered, %d waiting, %d failed, %d expired, %d unaccounted for.",
		sum.Owed, r.Range.From, r.Range.To, sum.Delivered, sum.Waiting, sum.Failed, sum.Expired, r.Unaccounted)
}

// An Account is the result of an audit for one endpoint. Owed is the sum of the five counts that follow it.
type Account struct {
	ID          string `json:"id"`
	Tenant      string `json:"tenant,omitzero"`
	Owed        uint64 `json:"owed"`
	Delivered   uint64 `json:"delivered"`
	Waiting     uint64 `json:"waiting"`
	Failed      uint64 `json:"failed"`
	Expired     uint64 `json:"expired"`
	Unaccounted uint64 `json:"unaccounted"`

	UnaccountedSequences Ranges `json:"unaccounted_sequences"`
	ExpiredSequences     Ranges `json:"expired_sequences"`
}

// Ranges are sorted, and neither overlap nor adjoin.
type Ranges []Range

// String formats the ranges like "3, 7-9".
func (runs Ranges) String() string {
	texts := make([]string, len(runs))
	for i, run := range runs {
		texts[i] = fmt.Sprint(run.From)
		if run.To > run.From {
			texts[i] += fmt.Sprint("-", run.To)
		}
	}
	return strings.Join(texts, ", ")
}

func ranges(set *roaring64.Bitmap) (runs Ranges) {
	for sequences := set.Iterator(); sequences.HasNext(); {
		if sequence, last := sequences.Next(), len(runs)-1; last >= 0 && runs[last].To+1 == sequence {
			runs[last].To = sequence
		} else {
			runs = append(runs, Range{From: sequence, To: sequence})
		}
	}
	return runs
}
