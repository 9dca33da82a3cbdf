package index

import (
	"slices"
	"time"

	"github.com/ledgerhook/ledgerhook/internal/delivery/attempt"
)

// maxSteps bounds the records that one delivery remembers.
const maxSteps = 200

// A Delivery is the current state of one event for one endpoint.
type Delivery struct {
	Event
	Endpoint string
	State    attempt.State
	Attempts int
	// Last, Status and Next are of the latest attempt, and zero before the first.
	Last, Next time.Time
	Status     int

	steps []step
}

// Updated is when the delivery last changed.
func (d *Delivery) Updated() time.Time {
	if d.Last.IsZero() {
		return d.Stored
	}
	return d.Last
}

// A state is an attempt.State in a form that is quick to compare and to store.
type state uint8

// The states, in the order of attempt.States.
const (
	waiting state = iota
	delivered
	failed
	_ // expired
	cancelled
	filtered
	stateCount
)

func stateOf(s attempt.State) state { return state(max(slices.Index(attempt.States(), s), 0)) } //nolint:gosec // there are six

// The flags of a step. They share a byte with its state, which has the three lowest bits.
const (
	isAttempt = 8 << iota // a request was made
	isFirst               // the record is the first that the endpoint's own consumer gives the delivery
	isReplay
	isUnowed
	isOnlyMissing

	stateBits = isAttempt - 1
)

// A step is as much of a record as a delivery's state depends on.
type step struct {
	// ref is the sequence of the attempt log message that contains the record.
	ref        uint64
	time, next int64
	status     int
	flags      uint8
}

func stepOf(r *attempt.Record, ref uint64) step {
	s := step{ref: ref, time: nanosOf(r.Time), next: nanosOf(r.Next), status: r.Status, flags: uint8(stateOf(r.State))}
	s.set(isAttempt, r.Number > 0)
	s.set(isFirst, r.Delivery().Series == attempt.LiveSeries && (r.Number == 1 || r.State == attempt.Filtered))
	s.set(isReplay, r.Replay != "")
	s.set(isUnowed, r.Unowed)
	s.set(isOnlyMissing, r.OnlyMissing)
	return s
}

func (s *step) set(flag uint8, on bool) {
	if on {
		s.flags |= flag
	}
}

func (s *step) has(flag uint8) bool { return s.flags&flag != 0 }
func (s *step) state() state        { return state(s.flags & stateBits) }

// endsAsFiltered is attempt.Record.EndsAsFiltered.
func (s *step) endsAsFiltered() bool {
	return s.state() == filtered && (!s.has(isReplay) || s.has(isOnlyMissing))
}

// leavesAlone reports whether the step must not change the state of the delivery that the endpoint is owed.
func (s *step) leavesAlone(current state) bool {
	switch {
	case !s.has(isReplay):
		// The request was in flight when the delivery was skipped, and its retry is going to be dropped.
		return s.state() == waiting && current == failed
	case s.has(isUnowed):
		return false
	case s.state() == filtered:
		return !s.endsAsFiltered()
	case s.state() == failed:
		// The delivery's own attempts are still to come. If it were listed as failed, a manual retry would double it.
		return current == waiting && !s.has(isOnlyMissing)
	default:
		return s.state() == waiting || s.state() == cancelled
	}
}

// An outcome is where a delivery's steps leave it.
type outcome struct {
	state      state
	last, next int64
	status     int
}

func outcomeOf(steps []step) (o outcome) {
	for i := range steps {
		s := &steps[i]
		// Two replicas may record one delivery's attempts out of order.
		latest := s.time >= o.last
		// A replay's attempt may be later than the one that has ended the delivery.
		isEnd := s.state() == delivered || (s.state() == failed && !s.has(isReplay)) || s.endsAsFiltered()
		if o.state != delivered && !s.leavesAlone(o.state) && (latest || isEnd) {
			o.state, o.next = s.state(), s.next
		}
		if s.has(isAttempt) && latest {
			o.last, o.status = s.time, s.status
		}
	}
	return o
}

// A deliveryRow is a Delivery as it is stored. It keeps its steps in the order of the attempt log, and its state is
// computed from them. So the index can read the streams in any order, and older records can be added later.
type deliveryRow struct {
	eventRow
	steps []step
	// attempts also counts the steps that are no longer kept.
	attempts int
}

func (d *deliveryRow) delivery(endpoint string) Delivery {
	o := outcomeOf(d.steps)
	return Delivery{
		Event: d.event(), Endpoint: endpoint, State: attempt.States()[o.state], Attempts: d.attempts,
		Last: timeOf(o.last), Next: timeOf(o.next), Status: o.status, steps: d.steps,
	}
}

// combine adds what another row with the same sequence says. If a restored log has given the sequence to two
// events, only the newer one counts. combine does not change the memory of either row's steps.
func (d *deliveryRow) combine(other *deliveryRow) {
	if other.stored > d.stored {
		*d = *other
		return
	}
	if other.stored < d.stored {
		return
	}
	d.attempts += other.attempts
	if len(d.steps) == 0 {
		d.steps = other.steps
		return
	}
	for _, s := range other.steps {
		at := len(d.steps)
		for at > 0 && d.steps[at-1].ref > s.ref {
			at--
		}
		d.steps = slices.Concat(d.steps[:at], []step{s}, d.steps[at:])
		if len(d.steps) > maxSteps {
			d.forgetStep()
		}
	}
}

// forgetStep removes the oldest step that makes no difference to the outcome.
func (d *deliveryRow) forgetStep() {
	want := outcomeOf(d.steps)
	for i := range d.steps {
		if rest := slices.Concat(d.steps[:i], d.steps[i+1:]); outcomeOf(rest) == want {
			d.steps = rest
			return
		}
	}
}

func (d *deliveryRow) encode(c *coder) {
	d.eventRow.encode(c)
	c.row = c.int(len(d.steps))
	if len(d.steps) > 0 {
		c.row = c.int(d.attempts)
	}
	for i := range d.steps {
		s := &d.steps[i]
		c.writeSequence(&c.ref, s.ref)
		c.writeDelta(&c.end, s.time)
		c.row = append(c.int64(s.next).int(s.status), s.flags)
	}
}

func (d *deliveryRow) decode(c *coder) {
	d.eventRow.decode(c)
	count := c.readInt()
	if count == 0 {
		return
	}
	d.attempts = c.readInt()
	if len(c.steps) < count {
		c.steps = make([]step, max(count, maxPack))
	}
	d.steps, c.steps = c.steps[:count:count], c.steps[count:]
	for i := range d.steps {
		s := &d.steps[i]
		s.ref = c.readSequence(&c.ref)
		s.time = c.readDelta(&c.end)
		s.next = c.readInt64()
		s.status = c.readInt()
		s.flags, c.row = c.row[0], c.row[1:]
	}
}
