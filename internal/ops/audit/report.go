package audit

import (
	"fmt"

	"github.com/RoaringBitmap/roaring/v2/roaring64"

	"github.com/ledgerhook/ledgerhook/internal/platform/damage"
	"github.com/ledgerhook/ledgerhook/internal/platform/seqset"
	"github.com/ledgerhook/ledgerhook/streams"
)

// A Range is the sequences from one to another, both included.
type Range = seqset.Range

// A Report is the result of an audit.
type Report struct {
	// Unaccounted is the sum over the endpoints, plus the lost events that are not known to be any endpoint's and
	// whose loss has not been accepted.
	Unaccounted uint64    `json:"unaccounted"`
	Range       Range     `json:"range"`
	Endpoints   []Account `json:"endpoints"`
	// Lost has the sequences in the range that storage has lost, whether or not that has been accepted.
	Lost seqset.Ranges `json:"lost_sequences,omitempty"`
	// Damage has the losses that may concern the range, and that have not been accepted.
	Damage damage.Incidents `json:"damage,omitempty"`
}

// An Account is the result of an audit for one endpoint. Owed is the sum of the seven counts that follow it.
type Account struct {
	ID        string `json:"id"`
	Tenant    string `json:"tenant,omitzero"`
	Owed      uint64 `json:"owed"`
	Delivered uint64 `json:"delivered"`
	// Filtered counts the events that the endpoint's content filter has left out.
	Filtered    uint64 `json:"filtered"`
	Waiting     uint64 `json:"waiting"`
	Failed      uint64 `json:"failed"`
	Expired     uint64 `json:"expired"`
	Unaccounted uint64 `json:"unaccounted"`
	// Lost counts the undelivered events that storage has lost, once that has been accepted. Until then they are
	// unaccounted for.
	Lost uint64 `json:"lost,omitzero"`

	UnaccountedSequences seqset.Ranges `json:"unaccounted_sequences"`
	ExpiredSequences     seqset.Ranges `json:"expired_sequences"`
	// LostSequences has the lost events whether or not that has been accepted.
	LostSequences seqset.Ranges `json:"lost_sequences,omitempty"`
}

// IsClean reports whether every delivery is accounted for, and no loss waits for the operator.
func (r Report) IsClean() bool { return r.Unaccounted == 0 && len(r.Damage) == 0 }

// Summary is the report in a sentence or two.
func (r Report) Summary() string {
	var sum Account
	for _, a := range r.Endpoints {
		sum.Owed, sum.Delivered, sum.Waiting = sum.Owed+a.Owed, sum.Delivered+a.Delivered, sum.Waiting+a.Waiting
		sum.Failed, sum.Expired, sum.Unaccounted, sum.Lost = sum.Failed+a.Failed, sum.Expired+a.Expired, sum.Unaccounted+a.Unaccounted, sum.Lost+a.Lost
		sum.Filtered += a.Filtered
	}
	var filtered, lost string
	if sum.Filtered > 0 {
		filtered = fmt.Sprintf(" %d filtered,", sum.Filtered)
	}
	if sum.Lost > 0 {
		lost = fmt.Sprintf(" %d lost,", sum.Lost)
	}
	counts := fmt.Sprintf("Of %d owed from sequence %d to %d: %d delivered,%s %d waiting, %d failed, %d expired,%s %d unaccounted for.",
		sum.Owed, r.Range.From, r.Range.To, sum.Delivered, filtered, sum.Waiting, sum.Failed, sum.Expired, lost, sum.Unaccounted)
	switch {
	case len(r.Damage) > 0 && sum.Owed == 0:
		return "Storage has lost data, so what is owed is not fully known."
	case len(r.Damage) > 0:
		return counts + " Storage has lost data, so more may be owed."
	case sum.Owed == 0:
		return "Nothing is owed within what was chosen."
	default:
		return counts
	}
}

func (r *Report) add(a Account) {
	r.Unaccounted, r.Endpoints = r.Unaccounted+a.Unaccounted, append(r.Endpoints, a)
}

// addDamage comes after the accounts have been added.
func (r *Report) addDamage(incidents damage.Incidents) {
	r.Lost = seqset.RangesOf(r.Range.Within(incidents.Missing(streams.Log)))
	named := roaring64.New()
	for _, a := range r.Endpoints {
		named.Or(a.LostSequences.Set())
	}
	for _, i := range incidents.Open() {
		switch {
		case !i.IsLoss():
			continue
		case i.Stream != streams.Log || len(i.Sequences) == 0:
		case i.AtEnd:
			// These events came between two that the log has now, and an audit of either includes them.
			if next := i.Sequences[0].From; next < r.Range.From || next > r.Range.To+1 {
				continue
			}
			r.Unaccounted += i.Sequences.Set().GetCardinality()
		default:
			lost := r.Range.Within(i.Sequences.Set())
			if lost.IsEmpty() {
				continue
			}
			r.Unaccounted += roaring64.AndNot(lost, named).GetCardinality()
		}
		r.Damage = append(r.Damage, i)
	}
}
