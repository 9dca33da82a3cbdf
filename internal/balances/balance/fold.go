package balance

import (
	"context"
	"maps"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/ledgerhook/ledgerhook/internal/balances/keyindex"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
)

// A Fold applies events to the stored balances. Its changes are stored atomically with its position in the log,
// and only if no other Fold has stored anything since it began. So neither a crash nor a second replica counts
// anything twice.
//
// A Fold is not safe for concurrent use, and must be discarded after any error from its methods.
type Fold struct {
	store   *Store
	horizon time.Duration
	head    Head
	err     error

	balances  *table
	records   *records
	touched   []touched
	warnings  []string
	listed    int
	maxCommit int
	// expiryDue is the time of the log, in Unix seconds, before which no pack is to be removed.
	expiryDue int64
	// committed is set if there has been a commit since the last Prepare.
	committed bool
	// verified has the NATS servers that have passed Verify. It is empty unless the stream is replicated.
	verified         []string
	comparesReplicas bool
}

// touched is a balance as it was before the event that is being applied.
type touched struct {
	id      string
	balance *Balance
	values  Values
	known   bool
}

// A Change is a known balance whose values an event has just set or moved.
type Change struct {
	ID string
	// Balance points at the Fold's own copy, so changes to Balance.Fired are stored by the next commit.
	Balance *Balance
}

// Begin returns a Fold that continues from the stored state. horizon is how long the Fold remembers each
// transaction, so as not to count a repeat.
func (s *Store) Begin(ctx context.Context, horizon time.Duration) (*Fold, error) {
	head, err := s.Head(ctx)
	if err == nil && head.Revision == 0 {
		head.Format = packedFormat
		err = s.putHead(ctx, &head)
	}
	if err != nil {
		return nil, err
	}
	seconds := int64(horizon / time.Second)
	if head.Horizon != 0 && seconds > head.Horizon {
		head.Raised = time.Now().UTC()
	}
	head.Horizon = seconds
	f := &Fold{store: s, horizon: horizon, head: head, maxCommit: math.MaxInt32}
	f.balances, f.records = newTable(f), newRecords(f)
	return f, nil
}

// Head returns the state as of the last commit, with any gap that Missed has added.
func (f *Fold) Head() Head { return f.head }

// CompareReplicas makes the Fold read each balance from several NATS servers, which is slower. It is called once a
// server that is not verified may respond, because a commit would copy that server's damage to all the others.
func (f *Fold) CompareReplicas() { f.comparesReplicas = true }

// readBalance returns store.ErrNotFound if the subject has no message.
func (f *Fold) readBalance(ctx context.Context, subject string) (*store.Message, error) {
	if !f.comparesReplicas {
		return f.store.stream.Last(ctx, subject)
	}
	msgs, head, err := f.store.readCompared(ctx, []string{subject}, f.head.Revision)
	switch {
	case err != nil:
		return nil, err
	case head.Revision != f.head.Revision:
		return nil, store.ErrConflict
	case len(msgs) == 0:
		return nil, store.ErrNotFound
	}
	return msgs[0], nil
}

// Prepare loads the balances that the facts will need, in a few batched requests. It stops when the Fold's
// memory is full, and Apply then reads the others singly.
func (f *Fold) Prepare(ctx context.Context, facts []*Fact) error {
	if f.committed {
		f.committed = false
		f.evict()
	}
	wanted := map[string]func(*store.Message) error{}
	for _, fact := range facts {
		for _, id := range [...]string{fact.step.Source, fact.step.Destination, fact.balance} {
			if id != "" {
				f.balances.want(wanted, f.balances.keyOf(fact.tenant, id))
			}
		}
	}
	f.prefetch(facts)
	for part, err := range f.store.readInParts(ctx, slices.Collect(maps.Keys(wanted)), f.head.Revision, f.comparesReplicas) {
		if err != nil {
			return err
		}
		if part.head.Revision != f.head.Revision {
			return store.ErrConflict
		}
		for _, subject := range part.subjects {
			if err := wanted[subject](part.found[subject]); err != nil {
				return err
			}
		}
		if f.cachedBytes() > maxCachedBytes*3/4 {
			break
		}
	}
	return nil
}

// prefetch makes the lookups of the facts' records quick, if the index is too large for the system's cache.
func (f *Fold) prefetch(facts []*Fact) {
	if !f.records.index.IsLarge() {
		return
	}
	var keys []keyindex.Key
	for _, fact := range facts {
		for _, k := range [...]key{fact.key, fact.step.Hold, poolKey(fact.parent, fact.step)} {
			if k != "" {
				keys = append(keys, k.ref().indexKey())
			}
		}
	}
	f.records.index.Prefetch(keys)
}

// Apply applies one fact, and returns the balances that it changed. A non-nil reason means that the fact changed
// nothing and that its event is to be set aside. Check Err before using either result.
func (f *Fold) Apply(ctx context.Context, fact *Fact) (changes []Change, reason error) {
	f.touched, f.warnings = f.touched[:0], nil
	f.records.setTime(fact.stored)
	switch {
	case fact.version != nil:
		f.follow(ctx, fact)
	case fact.eventType == typeCreated:
		f.open(ctx, fact)
	case fact.eventType == typeSnapshot:
		reason = f.reset(ctx, fact)
	case fact.generation != 0:
		// The ledger's database supplies the balances itself, so its transactions are used only to learn their
		// unit.
	default:
		reason = f.count(ctx, fact)
	}
	if reason == nil {
		f.learnUnit(ctx, fact)
	}
	for _, t := range f.touched {
		if f.head.Knows(t.balance) && (!t.known || !t.values.Equal(t.balance.Values)) {
			changes = append(changes, Change{ID: t.id, Balance: t.balance})
		}
	}
	return changes, reason
}

// Err returns the error of a failed read. Once it is not nil, the results of Apply must be ignored.
func (f *Fold) Err() error { return f.err }

// touch returns a balance that is about to be changed, creating it if need be.
func (f *Fold) touch(ctx context.Context, tenant, id string) *Balance {
	k := f.balances.keyOf(tenant, id)
	b := f.balances.get(ctx, k)
	if b == nil {
		b = &Balance{Values: zero()}
	}
	if b.ID == "" {
		b.Tenant, b.ID = strings.Clone(tenant), strings.Clone(id) // so as not to keep the event in memory
	}
	if _, changed := f.balances.changed[k]; !changed && b.Snapshot != nil {
		f.listed += len(b.Snapshot.Holds)
	}
	f.balances.put(k, b)
	if !slices.ContainsFunc(f.touched, func(t touched) bool { return t.id == id }) {
		f.touched = append(f.touched, touched{id: id, balance: b, values: b.Values, known: f.head.Knows(b)})
	}
	return b
}

// Missed records that retention removed events up to the sequence through before they were folded. Any of them may
// have moved any balance, so every balance becomes unknown.
func (f *Fold) Missed(through uint64, storedBy time.Time) {
	f.head.Gap, f.head.GapEnd, f.head.GapLost = through, storedBy.UTC(), false
}

// Lost is like Missed, for events that damage has taken.
func (f *Fold) Lost(through uint64, storedBy time.Time) {
	f.Missed(through, storedBy)
	f.head.GapLost = true
}

// NoteChecked sets Head.Checked for the next commit.
func (f *Fold) NoteChecked(incident time.Time) { f.head.Checked = incident }

// Commit stores the changes as the result of the log up to the message at a
// sequence, with the alerts that they have raised. It returns store.ErrConflict
// if another Fold came first, and may return ErrCommitTooLarge.
func (f *Fold) Commit(ctx context.Context, sequence uint64, stored time.Time, alerts []Alert) error {
	msgs, err := alertMessages(nil, alerts, f.alertMessageBytes())
	if err != nil {
		return err
	}
	f.head.Sequence, f.head.Stored, f.head.Outbox = sequence, stored, len(msgs)
	err = f.flush(ctx, msgs)
	if f.cachedBytes() > maxCachedBytes {
		f.evict()
	}
	return err
}

// flush stores msgs, the changed records and the Head in one atomic batch.
func (f *Fold) flush(ctx context.Context, msgs []*nats.Msg) (err error) {
	if f.err != nil {
		return f.err
	}
	f.listed, f.committed = 0, true
	msgs, err = f.balances.flush(f.records.flush(msgs))
	if err != nil {
		return err
	}
	if err := f.checkCommit(msgs); err != nil {
		return err
	}
	if err := f.store.putHead(ctx, &f.head, msgs...); err != nil {
		return err
	}
	return f.records.noteCommitted(ctx)
}
