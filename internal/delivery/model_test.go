package delivery_test

import (
	"fmt"
	"maps"
	"math"
	"net/http"
	"slices"
	"strings"

	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/ops/operations"
	"github.com/ledgerhook/ledgerhook/pkg/signature"
)

// A model is what a simulation has done. It judges the receiver's requests without using the engine's code.
// Its times are ticks of receiver.tick.
type model struct {
	events    map[uint64]modelEvent
	endpoints []*modelEndpoint
	// faults has the end of each.
	faults []int
}

type modelEvent struct {
	tenant, eventType string
	from, to          int
}

// An order is unordered, totalOrder, or the names of data's members that are keys.
type order string

const (
	unordered  order = ""
	totalOrder order = "total"
)

// links reports whether the order says that one of the events must wait for the other.
func (o order) links(a, b modelEvent) bool {
	switch o {
	case "from":
		return a.from == b.from
	case "from to":
		return a.from == b.from || a.from == b.to || a.to == b.from || a.to == b.to
	default:
		return o == totalOrder
	}
}

// terms are an endpoint's settings. A request may follow them from the start of the call that
// set them until the return of the call that replaced them.
type terms struct {
	from, until     int
	url, secret     string
	events          []string
	order           order
	paused, deleted bool
}

func (t terms) String() string {
	return fmt.Sprintf("%s %v order=%s secret=%.10s paused=%t deleted=%t", t.url, t.events, t.order, t.secret, t.paused, t.deleted)
}

func (t terms) wants(e modelEvent) bool {
	return e.tenant == tenant && (len(t.events) == 0 || slices.Contains(t.events, e.eventType) || slices.Contains(t.events, e.eventType[:2]+"*"))
}

type modelEndpoint struct {
	// name is how each of its URLs starts.
	id, name string
	history  []terms
	owed     map[uint64]bool
	replays  map[string]*modelReplay
	// manual has the start of each call that may have asked for one more attempt. skipped has the return of each skip.
	manual  map[uint64][]int
	skipped map[uint64]int
}

type modelReplay struct {
	// allowed has what it may send. Unless it is for only the missing events, it must send all of those.
	allowed     map[uint64]bool
	onlyMissing bool
	total       uint64
	cancelled   int
}

func newModel() *model { return &model{events: map[uint64]modelEvent{}} }

func newModelEndpoint(id, name string, first terms) *modelEndpoint {
	first.until = math.MaxInt
	return &modelEndpoint{
		id: id, name: name, history: []terms{first}, owed: map[uint64]bool{},
		replays: map[string]*modelReplay{}, manual: map[uint64][]int{}, skipped: map[uint64]int{},
	}
}

func (e *modelEndpoint) current() terms { return e.history[len(e.history)-1] }

func (e *modelEndpoint) termsAt(tick int) []terms {
	return slices.DeleteFunc(slices.Clone(e.history), func(t terms) bool { return tick < t.from || tick > t.until })
}

func (m *model) live() []*modelEndpoint {
	return slices.DeleteFunc(slices.Clone(m.endpoints), func(e *modelEndpoint) bool { return e.current().deleted })
}

// published also notes the notices that Ledgerhook has put in the log before the event, which are owed to no endpoint here.
func (m *model) published(sequence uint64, event modelEvent) {
	for notice := uint64(len(m.events)) + 1; notice < sequence; notice++ {
		m.events[notice] = modelEvent{tenant: "system"}
	}
	m.events[sequence] = event
	for _, e := range m.live() {
		if e.current().wants(event) {
			e.owed[sequence] = true
		}
	}
}

func (m *model) newReplay(e *modelEndpoint, request operations.ReplayRequest, total uint64) *modelReplay {
	r := &modelReplay{allowed: map[uint64]bool{}, onlyMissing: request.OnlyMissing, total: total}
	for sequence := request.From; sequence <= request.To; sequence++ {
		if e.current().wants(m.events[sequence]) || (request.OnlyMissing && e.owed[sequence]) {
			r.allowed[sequence] = true
		}
	}
	return r
}

// faultAfter reports whether a fault ended after the tick.
func (m *model) faultAfter(tick int) bool { return len(m.faults) > 0 && slices.Max(m.faults) > tick }

func (m *model) check(w *world) {
	for _, e := range m.endpoints {
		requests := w.receiver.with(e.name)
		scheduled := map[string]map[uint64][]request{"": {}}
		for id := range e.replays {
			scheduled[id] = map[uint64][]request{}
		}
		manual := maps.Clone(e.manual)
		for _, r := range requests {
			m.checkTerms(w, e, r)
			earlier := scheduled[r.replay][r.seq]
			if r.replay == "" && len(manual[r.seq]) > 0 && manual[r.seq][0] < r.began && m.mayBeOver(w, e, r, earlier, requests) {
				if len(m.faults) == 0 {
					manual[r.seq] = manual[r.seq][1:]
				}
				continue
			}
			m.checkOwed(w, e, r)
			m.checkRepeat(w, r, earlier)
			scheduled[r.replay][r.seq] = append(earlier, r)
		}
		for _, series := range scheduled {
			m.checkOrder(w, e, series)
		}
		if !e.current().deleted {
			m.checkOutcomes(w, e, scheduled, requests)
		}
	}
}

// checkTerms checks that no request uses settings that have been replaced, or goes to a paused or deleted endpoint.
func (m *model) checkTerms(w *world, e *modelEndpoint, r request) {
	follows := func(t terms) bool {
		verifier, err := signature.NewVerifier(signature.Standard, t.secret)
		require.NoError(w.t, err)
		return !t.paused && !t.deleted && r.url == t.url && verifier.VerifyAt(r.header, []byte(r.body), r.at) == nil
	}
	require.True(w.t, slices.ContainsFunc(e.termsAt(r.began), follows), "%v does not follow %+v", r, e.termsAt(r.began))
}

// checkOwed checks that nothing is sent that is not owed, or that an operator has given up on.
func (m *model) checkOwed(w *world, e *modelEndpoint, r request) {
	allowed, givenUp := e.owed, e.skipped[r.seq]
	if job := e.replays[r.replay]; job != nil {
		allowed, givenUp = job.allowed, job.cancelled
	}
	require.True(w.t, allowed[r.seq], "%v is not owed", r)
	require.True(w.t, givenUp == 0 || r.began < givenUp, "%v began after it was skipped or cancelled", r)
}

// isOver reports whether these attempts of one delivery include a success, or have used up the schedule.
func isOver(w *world, attempts []request) bool {
	used := slices.DeleteFunc(slices.Clone(attempts), func(r request) bool { return r.status == http.StatusGone })
	return len(used) > len(w.config.Schedule) || slices.ContainsFunc(used, func(r request) bool { return r.status == http.StatusOK })
}

// mayBeOver reports whether the delivery may have had a final state before r, so that r can be a manual retry.
func (m *model) mayBeOver(w *world, e *modelEndpoint, r request, earlier, all []request) bool {
	replayed := slices.ContainsFunc(all, func(other request) bool {
		return other.seq == r.seq && other.replay != "" && other.began < r.began && (other.status == http.StatusOK || !e.owed[r.seq])
	})
	isBusy := slices.ContainsFunc(earlier, func(own request) bool { return own.ended > r.began })
	isNextOwn := r.attempt == len(earlier)+1 && e.owed[r.seq] && !isOver(w, earlier) && !isBusy && len(m.faults) == 0
	return (e.skipped[r.seq] != 0 && e.skipped[r.seq] < r.began) || isOver(w, earlier) || (replayed && !isNextOwn)
}

// checkRepeat checks that without a fault, each attempt is made once, after the one before it, and only while the delivery is not over.
func (m *model) checkRepeat(w *world, r request, earlier []request) {
	if (len(earlier) > 0 && m.faultAfter(earlier[0].began)) || (len(m.faults) > 0 && m.faults[0] < r.began) {
		return
	}
	require.False(w.t, isOver(w, earlier), "%v follows %v", r, earlier)
	require.Equal(w.t, len(earlier)+1, r.attempt, "%v follows %v", r, earlier)
	if len(earlier) > 0 {
		require.Less(w.t, earlier[len(earlier)-1].ended, r.began, "%v overlaps %v", r, earlier)
	}
}

// checkOrder checks that no request starts while an earlier event with one of its keys has a request that is in flight or still to come.
func (m *model) checkOrder(w *world, e *modelEndpoint, series map[uint64][]request) {
	all := slices.Concat(slices.Collect(maps.Values(series))...)
	for _, later := range all {
		possible := e.termsAt(later.began)
		inForce := possible[0].order
		// A replay's retries from before the order was set may overtake its first attempts.
		if possible[len(possible)-1].order != inForce || (later.replay != "" && later.attempt > 1 && len(e.history) > 1) {
			continue
		}
		for _, earlier := range all {
			if earlier.seq >= later.seq || earlier.ended < later.began || !inForce.links(m.events[earlier.seq], m.events[later.seq]) {
				continue
			}
			// A replica that has crashed or is cut off cannot take back a request. And a repeat that
			// a fault has caused keeps the order only for as long as there is one.
			wasCutOff := earlier.began < later.began && earlier.from != later.from && m.faultAfter(earlier.began)
			orderChanged := slices.ContainsFunc(e.history, func(t terms) bool { return t.from > later.began && t.from < earlier.began && t.order != inForce })
			if !wasCutOff && (!orderChanged || len(m.faults) == 0) {
				require.Failf(w.t, "out of order", "under the order %q:\n%v\nbegan before the end of\n%v", inForce, later, earlier)
			}
		}
	}
}

// checkOutcomes checks that all that was owed has one final state, that the state is true, and that the audit and the lists agree.
func (m *model) checkOutcomes(w *world, e *modelEndpoint, scheduled map[string]map[uint64][]request, requests []request) {
	want := figures{owed: uint64(len(e.owed))}
	for sequence := range e.owed {
		own := slices.DeleteFunc(slices.Clone(requests), func(r request) bool { return r.seq != sequence })
		listed, err := w.ops.Delivery(w.ctx, everything, e.id, sequence)
		require.NoError(w.t, err)
		wasAccepted := len(accepted(slices.Clone(own))) > 0
		if listed.Outcome == "delivered" {
			want.delivered++
			require.True(w.t, wasAccepted, "%d is listed as delivered after %v", sequence, own)
			continue
		}
		want.failed++
		require.Equal(w.t, "failed", listed.Outcome, "%d after %v", sequence, own)
		require.True(w.t, !wasAccepted || len(m.faults) > 0, "%d is listed as failed after %v", sequence, own)
		require.True(w.t, e.skipped[sequence] != 0 || isOver(w, slices.DeleteFunc(own, func(r request) bool { return r.replay != "" })),
			"%d failed before its schedule had ended: %v", sequence, own)
	}
	if len(m.events) > 0 {
		require.Equal(w.t, want, w.audit(e.id))
	}
	for id, job := range e.replays {
		if !job.onlyMissing {
			require.Len(w.t, job.allowed, int(job.total), "the replay %s announced another number", id)
		}
		if job.cancelled == 0 {
			require.Len(w.t, scheduled[id], int(job.total), "the replay %s sent another number than it announced", id)
		}
	}
	require.NotContains(w.t, strings.ToLower(w.log.String()), "a bug")
}
