package attempt

// Filtered ends a delivery whose event the endpoint's content filter does not take. No request was made, so it is
// neither a success nor a failure.
const Filtered State = "filtered"

// EndsAsFiltered reports whether the record settles, as Filtered, the delivery that the endpoint was owed. A replay
// of a whole range uses a later filter, so what it leaves out says nothing about that delivery.
func (r *Record) EndsAsFiltered() bool {
	return r.State == Filtered && (r.Replay == "" || r.OnlyMissing)
}

// Filter is like End, for an event that the endpoint's content filter does not take.
func (r *Retry) Filter(endpoint string, owes func(sequence uint64, tenant, eventType string) bool) *Record {
	record := r.End(endpoint, Filtered, "left out by the filter")
	record.Unowed = r.Replay != "" && !owes(r.Sequence, r.Tenant, r.Type)
	return record
}

// A batch is the records of one message of the attempt log. They all have the same state.
type batch []*Record

// NeedsFormat keeps a release that does not know the state Filtered from misreading it.
func (b batch) NeedsFormat() int {
	if len(b) > 0 && b[0].State == Filtered {
		return 2
	}
	return 1
}
