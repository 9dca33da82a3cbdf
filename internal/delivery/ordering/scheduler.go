package ordering

import (
	"cmp"
	"slices"
)

// A Scheduler knows the unfinished deliveries of one series, such as an endpoint's live events
// or one replay. A delivery may start when it is the earliest of each of its keys, and no
// delivery with one of those keys is running. It keeps that place through all its retries.
//
// Deliveries are named by their sequence in the log, and each carries a value for the caller.
// The zero Scheduler is empty. It is not safe for concurrent use.
type Scheduler[T any] struct {
	deliveries map[uint64]*Delivery[T]
	queues     map[Key]*queue[T]
	weight     int
}

// A Delivery is one that a Scheduler knows.
type Delivery[T any] struct {
	Sequence uint64
	Value    T

	keys    []Key
	running bool
}

// Running reports whether the delivery has been started and not stopped.
func (d *Delivery[T]) Running() bool { return d.running }

// Keys returns the delivery's keys, which the caller must not change.
func (d *Delivery[T]) Keys() []Key { return d.keys }

// weight counts a delivery with very many keys as several.
func (d *Delivery[T]) weight() int { return 1 + len(d.keys)/8 }

// A queue is the deliveries of one key, the earliest first.
type queue[T any] struct {
	deliveries []*Delivery[T]
	// busy is set while one of them is running. That is the first, unless an earlier one was added after its start.
	busy bool
}

func (q *queue[T]) find(sequence uint64) int {
	// Deliveries are nearly always added last and finished first.
	switch {
	case len(q.deliveries) == 0 || q.deliveries[0].Sequence >= sequence:
		return 0
	case q.deliveries[len(q.deliveries)-1].Sequence < sequence:
		return len(q.deliveries)
	}
	i, _ := slices.BinarySearchFunc(q.deliveries, sequence, func(d *Delivery[T], sequence uint64) int { return cmp.Compare(d.Sequence, sequence) })
	return i
}

// Size is about the number of deliveries, and is proportional to the memory that they take.
func (s *Scheduler[T]) Size() int { return s.weight }

// Get returns the delivery with the sequence, or nil.
func (s *Scheduler[T]) Get(sequence uint64) *Delivery[T] { return s.deliveries[sequence] }

// All yields every delivery, in no order.
func (s *Scheduler[T]) All(yield func(*Delivery[T]) bool) {
	for _, d := range s.deliveries {
		if !yield(d) {
			return
		}
	}
}

// Add returns the delivery with the sequence, and first adds it with its distinct keys if it is new.
func (s *Scheduler[T]) Add(sequence uint64, keys []Key) *Delivery[T] {
	if known := s.deliveries[sequence]; known != nil {
		return known
	}
	if s.deliveries == nil {
		s.deliveries, s.queues = map[uint64]*Delivery[T]{}, map[Key]*queue[T]{}
	}
	d := &Delivery[T]{Sequence: sequence, keys: keys}
	s.deliveries[sequence] = d
	s.weight += d.weight()
	for _, key := range keys {
		q := s.queues[key]
		if q == nil {
			q = &queue[T]{}
			s.queues[key] = q
		}
		q.deliveries = slices.Insert(q.deliveries, q.find(sequence), d)
	}
	return d
}

// Start marks the delivery as running if it may start now, and reports whether it did.
func (s *Scheduler[T]) Start(d *Delivery[T]) bool {
	mustWait := func(key Key) bool { return s.queues[key].busy || s.queues[key].deliveries[0] != d }
	if d.running || slices.ContainsFunc(d.keys, mustWait) {
		return false
	}
	s.setRunning(d, true)
	return true
}

// Stop says that the delivery's attempt has ended and that another is to come.
// It returns the deliveries that may have become able to start.
func (s *Scheduler[T]) Stop(d *Delivery[T]) []*Delivery[T] {
	s.setRunning(d, false)
	return s.firstOfEach(d.keys)
}

// Finish forgets a delivery that has reached a final state, whether or not it was running.
// It returns the deliveries that may have become able to start.
func (s *Scheduler[T]) Finish(d *Delivery[T]) []*Delivery[T] {
	s.setRunning(d, false)
	delete(s.deliveries, d.Sequence)
	s.weight -= d.weight()
	for _, key := range d.keys {
		q := s.queues[key]
		switch i := q.find(d.Sequence); {
		case len(q.deliveries) == 1:
			delete(s.queues, key)
		case i == 0:
			q.deliveries[0], q.deliveries = nil, q.deliveries[1:] // without moving the rest
		default:
			q.deliveries = slices.Delete(q.deliveries, i, i+1)
		}
	}
	return s.firstOfEach(d.keys)
}

func (s *Scheduler[T]) setRunning(d *Delivery[T], running bool) {
	if d.running == running {
		return
	}
	d.running = running
	for _, key := range d.keys {
		s.queues[key].busy = running
	}
}

func (s *Scheduler[T]) firstOfEach(keys []Key) (first []*Delivery[T]) {
	for _, key := range keys {
		if q := s.queues[key]; q != nil {
			first = append(first, q.deliveries[0])
		}
	}
	return first
}
