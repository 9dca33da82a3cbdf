package backup

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/ledgerhook/ledgerhook/internal/balances/balance"
	"github.com/ledgerhook/ledgerhook/internal/balances/monitor"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/endpoint"
	"github.com/ledgerhook/ledgerhook/internal/platform/damage"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	"github.com/ledgerhook/ledgerhook/streams"
)

// bucketPrefix turns a bucket's name into its stream's.
const bucketPrefix = "KV_"

// A cut is one consistent state of all the streams. It has a copy of each stream that changes, and the end of each
// stream that only grows.
type cut struct {
	taken   time.Time
	scratch *scratch

	log, attempts *appendOnlyCopy
	// others has the remaining streams that only grow.
	others  []*appendOnlyCopy
	retries *retryCopy
	// balances is nil if the installation has no such stream.
	balances *keyedCopy
	buckets  []*keyedCopy

	// absent has the streams that this release knows and NATS does not have.
	absent []string
	// incidents is the record of damage, which writeTo finds in the copy of the state.
	incidents damage.Incidents
	// tally has the balances that writeTo has saved.
	tally balance.Tally
}

// open finds the installation's streams, and prepares a copy of each with temporary files in dir.
func (c *cut) open(ctx context.Context, js jetstream.JetStream, dir string, progress Progress) error {
	planning, cancel := context.WithTimeout(ctx, outageLimit)
	defer cancel()
	plan, err := streams.NewPlan(planning, js, streams.Settings{})
	if err != nil {
		return fmt.Errorf("list the streams: %w", err)
	}
	c.scratch, err = newScratch(dir)
	if err != nil {
		return err
	}
	for _, change := range plan {
		if change.Create {
			c.absent = append(c.absent, change.Stream)
			continue
		}
		s := &source{stream: store.NewStream(js, change.Stream), progress: progress}
		info, err := s.info(ctx)
		if err != nil {
			return err
		}
		s.config = info.Config
		if err := c.add(s, dir); err != nil {
			return err
		}
	}
	switch {
	case c.log == nil:
		return errors.New("there is nothing to back up, because NATS has none of Ledgerhook's streams; check LEDGERHOOK_NATS_URL or LEDGERHOOK_DATA_DIR")
	case c.attempts == nil || c.retries == nil:
		return fmt.Errorf("%s or %s is missing; `ledgerhook streams apply` creates it", streams.Attempts, streams.Retries)
	default:
		return nil
	}
}

func (c *cut) add(s *source, dir string) error {
	name := s.config.Name
	if name != streams.Retries && !isKeyed(s.config) {
		switch name {
		case streams.Log:
			c.log = newAppendOnlyCopy(s)
		case streams.Attempts:
			c.attempts = newAppendOnlyCopy(s)
		default:
			c.others = append(c.others, newAppendOnlyCopy(s))
		}
		return nil
	}
	spool, err := newSpool(dir)
	if err != nil {
		return err
	}
	keyed := &keyedCopy{source: s, spool: spool, newest: c.scratch}
	switch name {
	case streams.Retries:
		c.retries = &retryCopy{source: s, spool: spool, deliveries: c.scratch, reused: map[string]*endpoint.Endpoint{}}
	case streams.Balances:
		c.balances = keyed
	case bucketPrefix + streams.Copies:
		// The copies are saved because a bucket may have lost a record that has not been put back yet. A copy is
		// written after its record, so reading the copies first keeps any other from being the newer of the two.
		c.buckets = slices.Insert(c.buckets, 0, keyed)
	default:
		c.buckets = append(c.buckets, keyed)
	}
	return nil
}

// appendOnly returns the streams that only grow, with the log as the first.
func (c *cut) appendOnly() []*appendOnlyCopy {
	return append([]*appendOnlyCopy{c.log, c.attempts}, c.others...)
}

// keyed returns the buckets, and then the balances.
func (c *cut) keyed() []*keyedCopy {
	if c.balances == nil {
		return slices.Clone(c.buckets)
	}
	return append(slices.Clone(c.buckets), c.balances)
}

// take reads the streams in the order in which work moves through them.
//
// A delivery goes from its consumer to the retry stream to a final record, and is written to each place before it
// leaves the one before. So the positions and replays, which stand for the consumers, are read first, then the
// retries, and then the end of the attempt log. A delivery that moves meanwhile is found in a later place. The end
// of the log comes last, so that nothing refers to an event beyond it.
func (c *cut) take(ctx context.Context) error {
	// The balances can be large. Reading most of them first keeps the other steps close together in time.
	if c.balances != nil {
		if _, _, err := c.balances.round(ctx); err != nil {
			return err
		}
	}
	c.taken = time.Now().UTC()
	for _, bucket := range c.buckets {
		read := bucket.readEachKey
		if mustMatchLog(bucket) {
			read = bucket.catchUp
		}
		if err := read(ctx); err != nil {
			return err
		}
	}
	attempts, err := c.attempts.info(ctx)
	if err != nil {
		return err
	}
	if err := c.retries.read(ctx, attempts.State); err != nil {
		return err
	}
	if err := c.attempts.markEnd(ctx); err != nil {
		return err
	}
	for deadline := time.Now().Add(settleLimit); time.Now().Before(deadline); {
		settled, err := c.markLogEnd(ctx)
		if settled || err != nil {
			return err
		}
	}
	return errTooBusy("the endpoints, monitors or balances")
}

// mustMatchLog reports whether a stream's copy must be as of the log's end. An older copy of the endpoints or the
// monitors would judge the last events by the wrong terms, and an older copy of the balances would raise again the
// alerts that the log already has.
func mustMatchLog(k *keyedCopy) bool {
	return slices.Contains([]string{bucketPrefix + streams.Endpoints, bucketPrefix + streams.Monitors, streams.Balances}, k.config.Name)
}

// markLogEnd notes the end of the log, and reports whether the streams that must match it were unchanged meanwhile.
func (c *cut) markLogEnd(ctx context.Context) (settled bool, err error) {
	exact := slices.DeleteFunc(c.keyed(), func(k *keyedCopy) bool { return !mustMatchLog(k) })
	alertBefore, err := c.lastAlert(ctx)
	if err != nil {
		return false, err
	}
	for _, k := range exact {
		if err := k.catchUp(ctx); err != nil {
			return false, err
		}
	}
	for _, a := range append(slices.Clone(c.others), c.log) {
		if err := a.markEnd(ctx); err != nil {
			return false, err
		}
	}
	for _, k := range slices.Backward(exact) {
		changed, err := k.changed(ctx)
		if err == nil && changed && k == c.balances {
			// Busy balances change all the time, which matters only if they have published an alert.
			var alertAfter uint64
			alertAfter, err = c.lastAlert(ctx)
			changed = alertAfter != alertBefore
		}
		if err != nil || changed {
			return false, err
		}
	}
	return true, nil
}

// lastAlert returns the sequence of the newest alert in the log, or 0.
func (c *cut) lastAlert(ctx context.Context) (uint64, error) {
	msg, err := c.log.last(ctx, streams.EventSubject("*", monitor.AlertType))
	if err != nil {
		return 0, err
	}
	return msg.Sequence, nil
}

// writeTo adds every stream to the file. The log is first, because retention is removing its oldest events. The
// retries are last, because they depend on the attempt log and on the endpoints.
func (c *cut) writeTo(ctx context.Context, f *fileWriter) error {
	for _, a := range c.appendOnly() {
		saved := func(*store.Message) error { return nil }
		if a == c.attempts {
			saved = c.retries.applyRecords
		}
		if err := a.writeTo(ctx, f, saved); err != nil {
			return err
		}
	}
	for _, k := range c.keyed() {
		saved := func(message) {}
		switch k.config.Name {
		case bucketPrefix + streams.Endpoints:
			saved = c.retries.noteEndpoint
		case bucketPrefix + streams.State:
			saved = c.noteIncident
		case streams.Balances:
			saved = c.noteBalance
		}
		if err := k.writeTo(ctx, f, saved); err != nil {
			return err
		}
	}
	return c.retries.writeTo(f, c.taken)
}

// discard closes the temporary files.
func (c *cut) discard() {
	for _, k := range c.keyed() {
		k.spool.discard()
	}
	if c.retries != nil {
		c.retries.spool.discard()
	}
	if c.scratch != nil {
		c.scratch.discard()
	}
}
