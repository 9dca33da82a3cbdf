package index

import (
	"time"

	"go.etcd.io/bbolt"

	"github.com/ledgerhook/ledgerhook/internal/delivery/attempt"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
)

// An Event is what the index stores about an event in the log.
type Event struct {
	Sequence     uint64
	Stored       time.Time
	Tenant, Type string
}

// Ref names the event's message.
func (e *Event) Ref() store.Ref { return store.NewRef(e.Sequence, e.Stored) }

// A kind is the tenant and the type of an event.
type kind struct{ tenant, eventType string }

func (k *kind) encode(c *coder) {
	c.writeName(k.tenant)
	c.writeName(k.eventType)
}

func (k *kind) decode(c *coder) {
	k.tenant = c.readName()
	k.eventType = c.readName()
}

// An eventRow is an Event as it is stored.
type eventRow struct {
	sequence uint64
	stored   int64
	kind
}

func eventsOf(tx *bbolt.Tx) list[eventRow, *eventRow] {
	return list[eventRow, *eventRow]{table: tableOf(tx, eventsBucket)}
}

func (e *eventRow) key() uint64 { return e.sequence }

func (e *eventRow) event() Event {
	return Event{Sequence: e.sequence, Stored: timeOf(e.stored), Tenant: e.tenant, Type: e.eventType}
}

func (e *eventRow) encode(c *coder) {
	c.writeSequence(&c.sequence, e.sequence)
	c.writeDelta(&c.stored, e.stored)
	e.kind.encode(c)
}

func (e *eventRow) decode(c *coder) {
	e.sequence = c.readSequence(&c.sequence)
	e.stored = c.readDelta(&c.stored)
	e.kind.decode(c)
}

// A summary describes the records in one message of the attempt log, so that a search reads only the messages that
// can match.
type summary struct {
	sequence    uint64
	endpoint    string
	state       attempt.State
	first, last int64
	kinds       []kind
}

func summariesOf(tx *bbolt.Tx) list[summary, *summary] {
	return list[summary, *summary]{table: tableOf(tx, attemptsBucket)}
}

func (s *summary) key() uint64 { return s.sequence }

func (s *summary) encode(c *coder) {
	c.writeSequence(&c.sequence, s.sequence)
	c.writeName(s.endpoint)
	c.writeName(string(s.state))
	c.writeDelta(&c.end, s.first)
	c.writeDelta(&c.end, s.last)
	c.row = c.int(len(s.kinds))
	for i := range s.kinds {
		s.kinds[i].encode(c)
	}
}

func (s *summary) decode(c *coder) {
	s.sequence = c.readSequence(&c.sequence)
	s.endpoint = c.readName()
	s.state = attempt.State(c.readName())
	s.first = c.readDelta(&c.end)
	s.last = c.readDelta(&c.end)
	s.kinds = make([]kind, c.readInt())
	for i := range s.kinds {
		s.kinds[i].decode(c)
	}
}

// keepFirst is the combine function of a list whose items never change.
func keepFirst[T any](_, _ *T) {}
