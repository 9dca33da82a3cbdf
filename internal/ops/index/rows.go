package index

import (
	"encoding/binary"
	"slices"
	"time"

	"github.com/ledgerhook/ledgerhook/internal/delivery/attempt"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
)

// maxRefs bounds the messages of the attempt log that one delivery points at.
const maxRefs = 200

// An Event is what the index stores about an event in the log.
type Event struct {
	Sequence     uint64
	Stored       time.Time
	Tenant, Type string
}

// Ref names the event's message.
func (e *Event) Ref() store.Ref { return store.NewRef(e.Sequence, e.Stored) }

// A Delivery is the current state of one event for one endpoint.
type Delivery struct {
	Event
	Endpoint string
	State    attempt.State
	Attempts int
	// Last, Status and Next are of the latest attempt, and zero before the first.
	Last, Next time.Time
	Status     int

	// refs are the sequences of the attempt log messages that contain the delivery's records.
	refs []uint64
}

// Updated is when the delivery last changed.
func (d *Delivery) Updated() time.Time {
	if d.Last.IsZero() {
		return d.Stored
	}
	return d.Last
}

// A summary describes the records in one message of the attempt log, so that a search reads only the messages that
// can match.
type summary struct {
	endpoint    string
	state       attempt.State
	first, last time.Time
	kinds       [][2]string // tenant and type
}

func number(n uint64) []byte { return binary.BigEndian.AppendUint64(nil, n) }

func numberOf(key []byte) uint64 { return binary.BigEndian.Uint64(key[len(key)-8:]) }

// A row is a value being written or read, field by field.
type row []byte

func (r row) uint(n uint64) row { return binary.AppendUvarint(r, n) }
func (r row) int(n int) row     { return binary.AppendVarint(r, int64(n)) }
func (r row) text(s string) row { return append(r.int(len(s)), s...) }

func (r row) time(t time.Time) row {
	if t.IsZero() {
		return r.int(0)
	}
	return binary.AppendVarint(r, t.UnixNano())
}

func (r *row) readUint() uint64 {
	n, size := binary.Uvarint(*r)
	*r = (*r)[size:]
	return n
}

func (r *row) readInt64() int64 {
	n, size := binary.Varint(*r)
	*r = (*r)[size:]
	return n
}

func (r *row) readInt() int { return int(r.readInt64()) }

// readText reads a string. If the string equals same, it returns same, which saves a long scan one allocation for
// each row.
func (r *row) readText(same string) string {
	n := r.readInt()
	if text := (*r)[:n]; string(text) != same {
		same = string(text)
	}
	*r = (*r)[n:]
	return same
}

func (r *row) readTime() time.Time {
	if n := r.readInt64(); n != 0 {
		return time.Unix(0, n).UTC()
	}
	return time.Time{}
}

func (e *Event) encode() row { return make(row, 0, 96).time(e.Stored).text(e.Tenant).text(e.Type) }

func (e *Event) decode(key []byte, r *row) {
	e.Sequence, e.Stored = numberOf(key), r.readTime()
	e.Tenant = r.readText(e.Tenant)
	e.Type = r.readText(e.Type)
}

func (d *Delivery) encode() row {
	r := d.Event.encode().int(slices.Index(attempt.States(), d.State)).int(d.Attempts).time(d.Last).time(d.Next).int(d.Status)
	for _, ref := range d.refs[max(len(d.refs)-maxRefs, 0):] {
		r = r.uint(ref)
	}
	return r
}

func (d *Delivery) decode(key []byte, r row) {
	d.Event.decode(key, &r)
	d.State = attempt.States()[r.readInt()]
	d.Attempts = r.readInt()
	d.Last = r.readTime()
	d.Next = r.readTime()
	d.Status = r.readInt()
	d.refs = d.refs[:0]
	for len(r) > 0 {
		d.refs = append(d.refs, r.readUint())
	}
}

func (s *summary) encode() row {
	r := row{}.text(s.endpoint).text(string(s.state)).time(s.first).time(s.last)
	for _, kind := range s.kinds {
		r = r.text(kind[0]).text(kind[1])
	}
	return r
}

func (s *summary) decode(r row) {
	s.endpoint = r.readText(s.endpoint)
	s.state = attempt.State(r.readText(string(s.state)))
	s.first = r.readTime()
	s.last = r.readTime()
	s.kinds = s.kinds[:0]
	for len(r) > 0 {
		tenant := r.readText("")
		s.kinds = append(s.kinds, [2]string{tenant, r.readText("")})
	}
}

// readSummaryTime is when the last attempt of a summary was made.
func readSummaryTime(r row) time.Time {
	var s summary
	s.decode(r)
	return s.last
}
