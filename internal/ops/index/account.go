package index

import (
	"bytes"
	"encoding/binary"
	"errors"
	"maps"
	"slices"
	"time"

	"go.etcd.io/bbolt"

	"github.com/ledgerhook/ledgerhook/internal/delivery/attempt"
)

// An endpoint's bucket has these kinds of key, each a letter and a number.
const (
	countsKey     = 'c' // 0 -> how many are waiting, and how many failed
	failedKey     = 'f' // sequence
	generationKey = 'g' // 0 -> the endpoint's Generation
	hourKey       = 'h' // hours since 1970 -> Activity
	minuteKey     = 'm' // minutes since 1970 -> Activity
	waitingKey    = 'w' // sequence
	rowKey        = 'z' // sequence -> Delivery; last, so that rows are appended
)

func keyOf(kind byte, n uint64) []byte {
	return binary.BigEndian.AppendUint64(append(make([]byte, 0, 9), kind), n)
}

// markOf returns the kind of key that lists the deliveries in a state, or 0 if that state has no such list.
func markOf(state attempt.State) byte {
	switch state {
	case attempt.Waiting:
		return waitingKey
	case attempt.Failed:
		return failedKey
	default:
		return 0
	}
}

// An account is one endpoint's bucket. It buffers the changes of a bbolt transaction, so that a delivery which
// becomes owed and is delivered within the same transaction is written once.
type account struct {
	id      string
	bucket  table
	changed map[uint64]*change
	periods map[period]*Activity
}

type change struct {
	Delivery
	was attempt.State
}

// accountOf returns nil if the index has no endpoint with the id.
func accountOf(tx *bbolt.Tx, id string) *account {
	parent := tx.Bucket([]byte(endpointsBucket))
	b := parent.Bucket([]byte(id))
	if b != nil {
		return newAccount(b, id)
	}
	// A search that a damaged name has misled ends beside that name, and the bucket's rows then fail their checksums.
	names := parent.Cursor()
	above, _ := names.Seek([]byte(id))
	step := names.Prev
	if above == nil {
		step = names.Last
	}
	below, _ := step()
	for _, name := range [...][]byte{above, below} {
		if name != nil {
			newAccount(parent.Bucket(name), string(name)).generation()
		}
	}
	return nil
}

func newAccount(b *bbolt.Bucket, id string) *account {
	return &account{id: id, bucket: newTable(b, id, 0.9), changed: map[uint64]*change{}, periods: map[period]*Activity{}}
}

func createAccount(tx *bbolt.Tx, id string, generation uint64) error {
	b, err := tx.Bucket([]byte(endpointsBucket)).CreateBucket([]byte(id))
	if err != nil {
		return err
	}
	return newAccount(b, id).bucket.Put(keyOf(generationKey, 0), number(generation))
}

func (a *account) generation() uint64 { return numberOf(a.bucket.Get(keyOf(generationKey, 0))) }

func (a *account) get(sequence uint64) (d Delivery, found bool) {
	key := keyOf(rowKey, sequence)
	value := a.bucket.Get(key)
	if value != nil {
		d.decode(key, value)
	}
	d.Endpoint = a.id
	return d, value != nil
}

// open returns the event's Delivery for the caller to modify. A new Delivery starts as waiting. open returns nil
// if the sequence has since been given to another event.
func (a *account) open(e Event) *Delivery {
	c := a.changed[e.Sequence]
	if c == nil {
		c = &change{}
		c.Delivery, _ = a.get(e.Sequence)
		c.was, a.changed[e.Sequence] = c.State, c
	}
	if c.State == "" || e.Ref().Replaces(c.Ref()) {
		c.Delivery = Delivery{Event: e, State: attempt.Waiting}
	}
	if c.Ref() != e.Ref() {
		return nil
	}
	return &c.Delivery
}

// record applies a record that is in the attempt log's message at ref.
func (a *account) record(r *attempt.Record, ref uint64) {
	if r.Number > 0 && r.Cause != attempt.Test {
		a.count(r)
	}
	if r.Sequence == 0 {
		return
	}
	d := a.open(Event{Sequence: r.Sequence, Stored: time.Unix(0, r.Stored), Tenant: r.Tenant, Type: r.Type})
	if d == nil {
		return
	}
	// Two replicas may record one delivery's attempts out of order.
	latest := !r.Time.Before(d.Last)
	// A replay's attempt may be later than the one that has ended the delivery.
	isEnd := r.State == attempt.Delivered || (r.State == attempt.Failed && r.Replay == "") || r.EndsAsFiltered()
	if d.State != attempt.Delivered && !leavesStateAlone(r, d) && (latest || isEnd) {
		d.State, d.Next = r.State, r.Next
	}
	if r.Number > 0 {
		d.Attempts++
		if latest {
			d.Last, d.Status = r.Time, r.Status
		}
	}
	if !slices.Contains(d.refs, ref) {
		d.refs = append(d.refs, ref)
	}
}

// leavesStateAlone reports whether the record must not change the state of the delivery that the endpoint is owed.
func leavesStateAlone(r *attempt.Record, d *Delivery) bool {
	switch {
	case r.Replay == "":
		// The request was in flight when the delivery was skipped, and its retry is going to be dropped.
		return r.State == attempt.Waiting && d.State == attempt.Failed
	case r.Unowed:
		return false
	case r.State == attempt.Filtered:
		return !r.EndsAsFiltered()
	case r.State == attempt.Failed:
		// The delivery's own attempts are still to come. If it were listed as failed, a manual retry would double it.
		return d.State == attempt.Waiting && !r.OnlyMissing
	default:
		return r.State == attempt.Waiting || r.State == attempt.Cancelled
	}
}

func (a *account) counts() (waiting, failed int) {
	r := row(a.bucket.Get(keyOf(countsKey, 0)))
	waiting = r.readInt()
	return waiting, r.readInt()
}

// flush writes the buffered changes. A delivery whose State is empty is removed.
func (a *account) flush() (err error) {
	counts := map[attempt.State]int{}
	counts[attempt.Waiting], counts[attempt.Failed] = a.counts()
	for _, sequence := range slices.Sorted(maps.Keys(a.changed)) {
		c := a.changed[sequence]
		if c.State == "" {
			err = errors.Join(err, a.bucket.Delete(keyOf(rowKey, sequence)))
		} else {
			err = errors.Join(err, a.bucket.Put(keyOf(rowKey, sequence), c.encode()))
		}
		if c.State == c.was {
			continue
		}
		counts[c.was]--
		counts[c.State]++
		if mark := markOf(c.was); mark != 0 {
			err = errors.Join(err, a.bucket.Delete(keyOf(mark, sequence)))
		}
		if mark := markOf(c.State); mark != 0 {
			err = errors.Join(err, a.bucket.Put(keyOf(mark, sequence), []byte{}))
		}
	}
	for p, sum := range a.periods {
		err = errors.Join(err, a.bucket.Put(keyOf(p.kind, p.number), row{}.int(sum.Successes).int(sum.Errors).int(int(sum.Busy))))
	}
	return errors.Join(err, a.bucket.Put(keyOf(countsKey, 0), row{}.int(counts[attempt.Waiting]).int(counts[attempt.Failed])))
}

// oldest returns the lowest numbers that have a key of the kind: at most limit of them, all less than below.
func (a *account) oldest(kind byte, below uint64, limit int) (numbers []uint64) {
	cursor, end := a.bucket.Cursor(), keyOf(kind, below)
	for key, _ := cursor.Seek(keyOf(kind, 0)); key != nil && bytes.Compare(key, end) < 0 && len(numbers) < limit; key, _ = cursor.Next() {
		numbers = append(numbers, numberOf(key))
	}
	return numbers
}
