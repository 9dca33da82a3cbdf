package attempt

// Filtered ends a delivery whose event the endpoint's content filter does not take. No request was made, so it is
// neither a success nor a failure.
const Filtered State = "filtered"

// EndsAsFiltered reports whether the record settles, as Filtered, the delivery that the endpoint was owed. A replay
// of a whole range uses a later filter, so what it leaves out says nothing about that delivery.
func (r *Record) EndsAsFiltered() bool {
	return r.State == Filtered && (r.Replay == "" || r.OnlyMissing)
}
