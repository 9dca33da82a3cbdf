package audit

import (
	"context"
	"slices"

	"github.com/RoaringBitmap/roaring/v2/roaring64"

	"github.com/ledgerhook/ledgerhook/internal/platform/damage"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
)

// everything is the filter with which a read sees every sequence, also one that a replica has lost.
const everything = ">"

// A reading is the result of Auditor.read.
type reading struct {
	// first is the stream's first sequence when the read ended, so it allows for what retention removed meanwhile.
	first uint64
	// through is the last sequence that was visited or found absent.
	through uint64
	// removed has the sequences that were absent because they are below first.
	removed *roaring64.Bitmap
}

// read visits the messages of an append-only stream that are in the range and match the filter, until visit reports
// false. With the filter everything, it records as damage each sequence that is absent although the stream spans it.
func (a *Auditor) read(ctx context.Context, stream *store.Stream, filter string, r Range, visit func(*store.Message) (bool, error)) (reading, error) {
	absent, next, more := roaring64.New(), max(r.From, 1), true
	for msg, err := range stream.Scan(ctx, filter, r.From) {
		if err != nil {
			return reading{}, err
		}
		if msg.Sequence > r.To {
			break
		}
		if filter == everything {
			absent.AddRange(next, msg.Sequence)
		}
		next = msg.Sequence
		if more, err = visit(msg); err != nil {
			return reading{}, err
		}
		if !more {
			break
		}
		next++
	}
	info, err := stream.Info(ctx)
	if err != nil {
		return reading{}, err
	}
	if end := min(r.To, info.State.LastSeq) + 1; more && filter == everything && next < end {
		absent.AddRange(next, end)
		next = end
	}
	result := reading{first: max(info.State.FirstSeq, 1), through: next - 1}
	result.removed = Range{To: result.first - 1}.Within(absent)
	absent.AndNot(result.removed)
	return result, a.damage.AddMissing(ctx, stream.Name(), absent)
}

// narrowest returns the filter, unless a replica is known to lack messages. A filtered read could pass over those.
func narrowest(filter string, incidents damage.Incidents) string {
	if slices.ContainsFunc(incidents.Open(), func(i damage.Incident) bool { return i.Outcome == damage.Degraded }) {
		return everything
	}
	return filter
}
