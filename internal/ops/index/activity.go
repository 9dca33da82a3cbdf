package index

import (
	"errors"
	"time"

	"go.etcd.io/bbolt"

	"github.com/ledgerhook/ledgerhook/internal/delivery/attempt"
)

// Activity sums up an endpoint's attempts within an hour or a minute.
type Activity struct {
	Start             time.Time
	Successes, Errors int
	// Busy is the sum of their durations.
	Busy time.Duration
}

// A scale is one length of period, and how many of them are kept.
type scale struct {
	kind  byte
	width time.Duration
	count int
}

func hours() scale   { return scale{kind: hourKey, width: time.Hour, count: 24} }
func minutes() scale { return scale{kind: minuteKey, width: time.Minute, count: 60} }

// A period is the key of one Activity.
type period struct {
	kind   byte
	number uint64
}

func (s scale) at(t time.Time) period {
	return period{kind: s.kind, number: uint64(max(t.UnixNano()/int64(s.width), 0))}
}

func (s scale) first() time.Time {
	return time.Now().UTC().Truncate(s.width).Add(-s.width * time.Duration(s.count-1))
}

func (a *account) count(r *attempt.Record) {
	if a.periods == nil {
		a.periods = map[period]*Activity{}
	}
	for _, s := range [...]scale{hours(), minutes()} {
		p := s.at(r.Time)
		sum := a.periods[p]
		if sum == nil {
			sum = new(a.activity(p))
			a.periods[p] = sum
		}
		sum.Busy += r.Duration()
		if r.State == attempt.Delivered {
			sum.Successes++
		} else {
			sum.Errors++
		}
	}
}

// flushActivity writes the changed periods, apart from those that are too old to be shown.
func (a *account) flushActivity() (err error) {
	for _, s := range [...]scale{hours(), minutes()} {
		first := s.at(s.first())
		for p, sum := range a.periods {
			if p.kind == first.kind && p.number >= first.number {
				err = errors.Join(err, a.table.put(keyOf(p.kind, p.number), row{}.int(sum.Successes).int(sum.Errors).int64(int64(sum.Busy))))
			}
		}
	}
	return err
}

func (a *account) activity(p period) (sum Activity) {
	r := row(a.table.get(keyOf(p.kind, p.number)))
	sum.Successes = r.readInt()
	sum.Errors = r.readInt()
	sum.Busy = time.Duration(r.readInt64())
	return sum
}

func (a *account) pruneActivity() (err error) {
	for _, s := range [...]scale{hours(), minutes()} {
		_, failure := a.table.deleteRange(keyOf(s.kind, 0), keyOf(s.kind, s.at(s.first()).number), maxTidy)
		err = errors.Join(err, failure)
	}
	return err
}

// Activity returns an endpoint's last 24 hours or, with byMinute, its last 60 minutes. The current period comes
// last. The sums may be too low unless Sync has succeeded.
func (x *Index) Activity(id string, byMinute bool) ([]Activity, error) {
	s := hours()
	if byMinute {
		s = minutes()
	}
	sums := make([]Activity, s.count)
	return sums, x.view(func(tx *bbolt.Tx) error {
		a, start := accountOf(tx, id), s.first()
		for i := range sums {
			if a != nil {
				sums[i] = a.activity(s.at(start))
			}
			sums[i].Start, start = start, start.Add(s.width)
		}
		return nil
	})
}
