package delivery

import (
	"iter"
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

const (
	// downAfter is how many different events in a row must find a receiver unavailable before a circuit opens.
	downAfter = 5

	firstProbeGap = 250 * time.Millisecond
	maxProbeGap   = 5 * time.Second
	// probeCourtesy is how much longer the side that made the last probe waits, so that live events and the rest take turns.
	probeCourtesy = 10 * time.Millisecond

	// maxTopics bounds the topics that a breaker remembers.
	maxTopics = 10_000
)

// A topic is the events of one type of one tenant. A receiver that refuses only some events usually refuses whole topics.
type topic struct{ tenant, eventType string }

// A circuit is open once downAfter different events in a row have found the receiver unavailable.
type circuit struct {
	// failed has the sequences of those events.
	failed    []uint64
	gap       time.Duration
	nextProbe time.Time
}

func (c *circuit) isOpen() bool { return c != nil && len(c.failed) >= downAfter }

// fail reports whether this failure has opened the circuit.
func (c *circuit) fail(sequence uint64) bool {
	if c.isOpen() || slices.Contains(c.failed, sequence) {
		return false
	}
	c.failed = append(c.failed, sequence)
	return c.isOpen()
}

func (c *circuit) noteProbe(now time.Time) {
	c.gap = min(max(2*c.gap, firstProbeGap), maxProbeGap)
	c.nextProbe = now.Add(c.gap)
}

// A breaker is one endpoint's circuit breaker. Through an open circuit it lets only probes, so that a backlog does
// not use up its attempts. A probe starts on time even if earlier ones still hang, as long as a slot is free.
//
// It has a circuit for the endpoint and one for each topic, which is how it tells a receiver that is down from one
// that refuses some events. While the endpoint's circuit is open, a topic that has not failed is probed first.
// If that succeeds, only the topics whose own circuits are open stay on probes. It is safe for concurrent use.
type breaker struct {
	// hasFailures is unset while every circuit is closed and empty, so that a healthy endpoint takes no lock.
	hasFailures atomic.Bool

	mu       sync.Mutex
	endpoint circuit
	// topics has the topics that have failed, or been probed, since their last other response.
	topics map[topic]*circuit
	// responds is set if the last failure had a status, and so was not a timeout or a failed connection.
	responds    bool
	lastProbe   time.Time
	lastTenant  string
	lastWasLive bool
	changed     chan struct{}
}

func newBreaker() *breaker {
	return &breaker{topics: map[topic]*circuit{}, changed: make(chan struct{})}
}

// allows reports whether the task may start without being a probe.
func (b *breaker) allows(t *task) bool { return !b.hasFailures.Load() || b.allowsTopic(t.topic()) }

func (b *breaker) allowsTopic(of topic) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	return !b.endpoint.isOpen() && !b.topics[of].isOpen()
}

// changes returns a channel that is closed when something that had to wait may be able to start.
func (b *breaker) changes() <-chan struct{} {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.changed
}

func (b *breaker) announce() {
	close(b.changed)
	b.changed = make(chan struct{})
}

// A probe is the permission for one request through an open circuit.
type probe struct {
	topic topic
	// isLate is set once several probes have failed, so that it is worth trying an event that is not the oldest.
	isLate bool
}

// claimProbe chooses which of the waiting topics is probed now. If none is, it returns when to ask again.
// isLive says that the events are first attempts from the log.
func (b *breaker) claimProbe(waiting iter.Seq[topic], isLive bool) (granted *probe, askAgain time.Time) {
	b.mu.Lock()
	defer b.mu.Unlock()
	chosen, own := b.longestWaiting(waiting)
	timing := own
	if b.endpoint.isOpen() {
		timing = &b.endpoint
	}
	var due time.Time
	if timing != nil {
		due = timing.nextProbe
	}
	if soon := b.lastProbe.Add(firstProbeGap); own == nil && len(b.topics) < maxTopics && soon.Before(due) {
		due = soon
	}
	if isLive == b.lastWasLive && !due.IsZero() {
		due = due.Add(probeCourtesy)
	}
	now := time.Now()
	if due.After(now) {
		return nil, due
	}
	own = b.circuitOf(chosen)
	granted = &probe{topic: chosen, isLate: own.gap == maxProbeGap}
	own.noteProbe(now)
	if b.endpoint.isOpen() {
		b.endpoint.noteProbe(now)
	}
	b.lastProbe, b.lastTenant, b.lastWasLive = now, chosen.tenant, isLive
	return granted, now
}

// longestWaiting returns a topic that has not failed, with a nil circuit, or else the one whose probe is due first.
// It prefers another tenant than that of the last probe, since one refused tenant may have any number of types.
func (b *breaker) longestWaiting(waiting iter.Seq[topic]) (chosen topic, own *circuit) {
	var untried *topic
	for candidate := range waiting {
		switch c := b.topics[candidate]; {
		case c == nil && candidate.tenant != b.lastTenant:
			return candidate, nil
		case c == nil:
			untried = &candidate
		case own == nil || c.nextProbe.Before(own.nextProbe):
			chosen, own = candidate, c
		}
	}
	if untried != nil {
		return *untried, nil
	}
	return chosen, own
}

// circuitOf returns the topic's circuit, which is not remembered if there are maxTopics already.
func (b *breaker) circuitOf(of topic) *circuit {
	c := b.topics[of]
	if c == nil {
		c = &circuit{}
		if len(b.topics) < maxTopics {
			b.topics[of] = c
			b.hasFailures.Store(true)
		}
	}
	return c
}

// unused says that a task made no request, so the next need not wait for its turn to probe.
func (b *breaker) unused(t *task) {
	if b.allows(t) {
		return
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	b.endpoint.nextProbe = time.Time{}
	b.circuitOf(t.topic()).nextProbe = time.Time{}
	b.announce()
}

// A turn is what a response has changed.
type turn int

const (
	unchanged turn = iota
	wentDown
	cameUp
	// cameUpInPart means that the endpoint is up, and that another topic's circuit is still open.
	cameUpInPart
	// refusesTopic means that the topic's circuit has opened, and the endpoint's has not.
	refusesTopic
)

// fail notes a response that says that the receiver is unavailable. status is 0 if there was none.
func (b *breaker) fail(t *task, status int) turn {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.responds = status != 0
	own, sequence := b.circuitOf(t.topic()), t.event().Sequence
	if own.isOpen() {
		return unchanged // it is known to be refused, so it says nothing about the other topics
	}
	topicOpened := own.fail(sequence)
	switch {
	case b.endpoint.fail(sequence):
		return wentDown
	case topicOpened && !b.endpoint.isOpen():
		return refusesTopic
	default:
		return unchanged
	}
}

// succeed notes any other response. A refusal of one event shows as well as a success that the receiver is there.
func (b *breaker) succeed(t *task) turn {
	if !b.hasFailures.Load() {
		return unchanged
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	wasDown, wasRefused := b.endpoint.isOpen(), b.topics[t.topic()].isOpen()
	b.endpoint = circuit{}
	delete(b.topics, t.topic())
	b.hasFailures.Store(len(b.topics) > 0)
	if wasDown || wasRefused {
		b.announce()
	}
	if !wasDown {
		return unchanged
	}
	result := cameUp
	for other, c := range b.topics {
		c.gap, c.nextProbe = 0, time.Time{}
		if c.isOpen() {
			result = cameUpInPart
		} else {
			delete(b.topics, other)
		}
	}
	b.hasFailures.Store(len(b.topics) > 0)
	return result
}

// state reports whether the endpoint's circuit is open, and whether its last failure had a status.
func (b *breaker) state() (isDown, responds bool) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.endpoint.isOpen(), b.responds
}

// isUntried reports whether no event of the topic has failed or been probed lately.
func (b *breaker) isUntried(of topic) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.topics[of] == nil && len(b.topics) < maxTopics
}

// hasFailed reports whether an event of the topic has failed lately, or the breaker has no room to know.
func (b *breaker) hasFailed(of topic) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	if c := b.topics[of]; c != nil {
		return len(c.failed) > 0
	}
	return len(b.topics) >= maxTopics
}

// staysRefused reports whether the endpoint is up, and several probes of the topic have not closed its circuit.
func (b *breaker) staysRefused(of topic) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	c := b.topics[of]
	return !b.endpoint.isOpen() && c.isOpen() && c.gap == maxProbeGap
}
