// Package damage notices what storage has lost, and keeps the record of it.
//
// Each loss becomes an Incident, which is reported by the log, status, the audit and the metrics until an operator
// accepts it. What was repaired is recorded too, because a disk that has lost data once tends to do so again.
package damage

import (
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"slices"
	"time"

	"github.com/RoaringBitmap/roaring/v2/roaring64"

	"github.com/ledgerhook/ledgerhook/internal/platform/seqset"
)

// An Outcome says what an incident means for the operator.
type Outcome string

// The outcomes.
const (
	// Repaired means that nothing is missing.
	Repaired Outcome = "repaired"
	// Degraded means that one replica lacks something that the others have.
	Degraded Outcome = "degraded"
	// Lost means that something is gone. Everything else goes on.
	Lost Outcome = "lost"
	// Stopped is like Lost, but nothing uses the stream until the incident is accepted.
	Stopped Outcome = "stopped"
)

// An Incident is one case of damage to one stream.
type Incident struct {
	ID      string  `json:"id"`
	Stream  string  `json:"stream"`
	Outcome Outcome `json:"outcome" enum:"repaired,degraded,lost,stopped"`
	// Detail says what happened, and what to do.
	Detail string `json:"detail"`
	// Sequences are the messages that an append-only stream has lost.
	Sequences seqset.Ranges `json:"sequences,omitempty"`
	// AtEnd is set if those were the stream's newest messages, so that their sequences are given out again.
	AtEnd bool `json:"at_end,omitzero"`
	// Server is the NATS server that is Degraded. It is kept from leading any stream while the incident is open.
	Server string `json:"server,omitzero"`
	// Rebuild is set if what is derived in the stream must be derived again.
	Rebuild  bool      `json:"rebuild,omitzero"`
	Found    time.Time `json:"found_at"`
	Accepted time.Time `json:"accepted_at,omitzero"`
}

// IsOpen reports whether the incident still needs the operator.
func (i *Incident) IsOpen() bool { return i.Outcome != Repaired && i.Accepted.IsZero() }

// IsLoss reports whether something is gone.
func (i *Incident) IsLoss() bool { return i.Outcome == Lost || i.Outcome == Stopped }

// idOf returns the same id wherever the same damage is found, so that it is recorded once.
func idOf(stream, evidence string) string {
	sum := sha256.Sum256(fmt.Append(nil, stream, " ", evidence))
	return "dmg_" + hex.EncodeToString(sum[:6])
}

// Incidents are sorted by when they were found, oldest first.
type Incidents []Incident

// Open returns those that still need the operator.
func (all Incidents) Open() (open Incidents) {
	for _, i := range all {
		if i.IsOpen() {
			open = append(open, i)
		}
	}
	return open
}

// Missing returns the sequences that a stream has lost and has not given out again.
func (all Incidents) Missing(stream string) *roaring64.Bitmap {
	missing := roaring64.New()
	for _, i := range all {
		switch {
		case i.Stream != stream || len(i.Sequences) == 0:
		case i.AtEnd:
			missing.RemoveRange(i.Sequences[0].From, i.Sequences[0].To+1)
		default:
			missing.Or(i.Sequences.Set())
		}
	}
	return missing
}

// Unaccepted returns the part of Missing that the operator has not accepted.
func (all Incidents) Unaccepted(stream string) *roaring64.Bitmap {
	return roaring64.And(all.Missing(stream), all.Open().Missing(stream))
}

// LostEnds returns the incidents in which a stream has lost its end, in the order of their sequences. It leaves
// out one whose place in the stream has itself been lost since.
func (all Incidents) LostEnds(stream string) (ends Incidents) {
	for _, i := range all {
		if i.Stream == stream && i.AtEnd {
			ends = slices.DeleteFunc(ends, func(earlier Incident) bool { return earlier.Sequences[0].From >= i.Sequences[0].From })
			ends = append(ends, i)
		}
	}
	return ends
}

// LatestRebuild returns when the stream was last found to need a rebuild, or the zero time.
func (all Incidents) LatestRebuild(stream string) (latest time.Time) {
	for _, i := range all {
		if i.Stream == stream && i.Rebuild {
			latest = i.Found
		}
	}
	return latest
}
