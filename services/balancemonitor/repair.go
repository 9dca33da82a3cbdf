package balancemonitor

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/ledgerhook/ledgerhook/internal/balances/balance"
	"github.com/ledgerhook/ledgerhook/internal/balances/monitor"
	"github.com/ledgerhook/ledgerhook/internal/events/eventlog"
	"github.com/ledgerhook/ledgerhook/internal/platform/damage"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	"github.com/ledgerhook/ledgerhook/streams"
)

// catchUpTime is how long a replica that is behind gets to catch up, before the balances are verified again.
const catchUpTime = 15 * time.Second

// errBeginAgain ends a turn that has nothing wrong with it, so that the next one begins with a check.
var errBeginAgain = errors.New("the balances are checked again")

// A checkup is the check with which each turn begins.
type checkup struct {
	*service
	head      balance.Head
	logInfo   *jetstream.StreamInfo
	incidents damage.Incidents
}

// begin returns a Fold on balances that agree with their digest and with the log. If the stored ones do not, it starts
// a rebuild and returns errBeginAgain.
func (s *service) begin(ctx context.Context) (fold *balance.Fold, err error) {
	c := &checkup{service: s}
	if c.head, err = s.balances.Head(ctx); err != nil {
		return nil, err
	}
	if c.logInfo, err = s.events.Info(ctx); err != nil {
		return nil, err
	}
	if c.incidents, err = s.Damage.All(ctx); err != nil {
		return nil, err
	}
	if s.replicas, err = s.balances.Replicas(ctx); err != nil {
		return nil, err
	}
	s.replicaCount, err = s.balances.ReplicaCount(ctx)
	if err != nil {
		return nil, err
	}
	if c.head.Revision == 0 {
		return nil, c.startWithoutHead(ctx)
	}
	survivor, err := s.Damage.Surviving(ctx, c.logInfo, c.head.Last())
	if err != nil {
		return nil, err
	}
	if survivor.Sequence != c.head.Sequence {
		s.Log.Error("the balances count events that the log has lost, and are rebuilt", "after", survivor.Sequence)
		return nil, c.discard(ctx)
	}
	if fold, err = s.balances.Begin(ctx, s.horizon); err != nil {
		return nil, err
	}
	if fold.Head().Revision != c.head.Revision {
		return nil, store.ErrConflict
	}
	fold.LimitCommits(s.MaxCommit)
	return fold, c.verify(ctx, fold)
}

// isLogWhole reports whether a rebuild would bring back every balance.
func (c *checkup) isLogWhole() bool {
	return c.logInfo.State.FirstSeq <= 1 && c.logInfo.State.NumDeleted == 0
}

func (c *checkup) startWithoutHead(ctx context.Context) error {
	hasRecords, err := c.balances.HasRecords(ctx)
	if err != nil {
		return err
	}
	if err := c.balances.ConfirmNoHead(ctx, c.replicas); err != nil {
		return err
	}
	if hasRecords || !c.incidents.LatestRebuild(streams.Balances).IsZero() {
		return c.rebuild(ctx, "The balances had lost their position in the log.")
	}
	return c.discard(ctx)
}

func (c *checkup) verify(ctx context.Context, fold *balance.Fold) error {
	damaged, err := c.damagedReplicas(ctx, fold)
	if err != nil {
		return err
	}
	if len(damaged) > 0 && len(damaged) < len(c.replicas) {
		return c.handleDegraded(ctx, damaged)
	}
	if len(damaged) > 0 {
		err = balance.ErrDamaged
	}
	if err == nil {
		_, err = fold.Outbox(ctx)
	}
	if errors.Is(err, balance.ErrDamaged) {
		return c.rebuild(ctx, "The stored balances did not match their checksum.")
	}
	if err != nil {
		return err
	}
	return c.checkRecords(ctx, fold)
}

// checkRecords is for balances that match their digest. It deals with any sign that the records of transactions, holds
// and pools are damaged: what the last turn came across, or an incident in the stream's files.
func (c *checkup) checkRecords(ctx context.Context, fold *balance.Fold) error {
	if c.doubt.generation != c.head.Generation {
		c.doubt = doubt{}
	}
	incident := c.incidents.LatestRebuild(streams.Balances)
	isSuspected := incident.After(c.head.Checked)
	switch {
	case c.doubt.err == nil && !isSuspected:
		return nil
	case errors.Is(c.doubt.err, balance.ErrDamaged), c.doubt.err != nil && c.isLogWhole():
		return c.rebuild(ctx, "The record of which transactions the balances count was damaged.")
	case c.isLogWhole():
		return c.discard(ctx)
	}
	// The figures are right, and a rebuild would make them unknown.
	if isSuspected {
		fold.NoteChecked(incident)
	}
	if isSuspected && c.head.NeedsMigration() {
		// Format 1 does not say which records there should be.
		if err := c.addLostTransactions(ctx, fmt.Sprint("transactions ", incident.UnixNano()), "may have lost entries"); err != nil {
			return err
		}
	}
	return c.salvage(ctx, fold)
}

// damagedReplicas verifies the balances on each server, because a Fold reads from any of them. For a stream that is not
// replicated, the server's name is empty. A server that is behind is taken out of c.replicas, and verified later.
func (c *checkup) damagedReplicas(ctx context.Context, fold *balance.Fold) (damaged []string, err error) {
	online := slices.Clone(c.replicas)
	if online == nil {
		online = []string{""}
	}
	var behind error
	for _, replica := range online {
		switch err := fold.Verify(ctx, replica); {
		case errors.Is(err, balance.ErrDamaged):
			damaged = append(damaged, replica)
		case errors.Is(err, balance.ErrBehind):
			behind, c.replicasDue = err, time.Now().Add(catchUpTime)
			c.replicas = slices.DeleteFunc(c.replicas, func(name string) bool { return name == replica })
		case err != nil:
			return nil, err
		}
	}
	// The server that is behind may be the only one with intact balances.
	if behind != nil && len(damaged) == len(c.replicas) {
		return nil, behind
	}
	return damaged, nil
}

// handleDegraded is for balances that are intact on some servers only. A rebuild gives every server new ones. If the
// log lacks events, a rebuild would destroy the intact ones, so the balances wait for the server to be replaced.
func (c *checkup) handleDegraded(ctx context.Context, damaged []string) error {
	for _, server := range damaged {
		fault := fmt.Sprintf("has damaged the balances as of sequence %d", c.head.Sequence)
		if err := c.Damage.AddDegraded(ctx, streams.Balances, server, fault); err != nil {
			return err
		}
	}
	if c.isLogWhole() {
		return c.discard(ctx)
	}
	return fmt.Errorf("%w on the NATS server %s; see 'ledgerhook damage'", balance.ErrDamaged, damaged[0])
}

// rebuild records why the balances cannot be trusted, and discards them.
func (c *checkup) rebuild(ctx context.Context, why string) error {
	incident := damage.Incident{Stream: streams.Balances, Outcome: damage.Repaired, Detail: why + " They are rebuilt from the log."}
	if !c.isLogWhole() {
		incident.Outcome = damage.Lost
		incident.Detail += " The log no longer has every event, so the older balances are unknown until their next balance.snapshot or balance.updated."
	}
	// A repair is recorded once it has begun. A loss comes first, so that a crash cannot hide it.
	record := func() error {
		return c.Damage.Add(ctx, fmt.Sprint(why, c.head.Revision, c.head.Generation, c.logInfo.State.LastSeq), incident)
	}
	if incident.IsLoss() {
		if err := record(); err != nil {
			return err
		}
	}
	err := c.discard(ctx)
	if errors.Is(err, errBeginAgain) {
		return cmp.Or(record(), err)
	}
	return err
}

func (c *checkup) discard(ctx context.Context) error {
	quiet, err := c.lastAlerted(ctx)
	if err == nil {
		err = c.balances.Discard(ctx, c.head, quiet, c.incidents.LatestRebuild(streams.Balances))
	}
	if err != nil {
		return err
	}
	return errBeginAgain
}

// lastAlerted returns the sequence of the last event whose alert is in the log, or 0. It is read from the log because
// the balances' own record of it may be what was lost.
func (c *checkup) lastAlerted(ctx context.Context) (uint64, error) {
	var last *eventlog.Entry
	for msg, err := range c.events.Scan(ctx, streams.EventSubject("*", monitor.AlertType), 1) {
		if err != nil {
			return 0, err
		}
		if entry, err := eventlog.Read(msg); err == nil && entry.Event.Source == monitor.Source {
			last = entry
		}
	}
	if last == nil {
		return 0, nil
	}
	// An alert has the time at which its cause was stored.
	next, err := c.events.FirstAfter(ctx, last.Time())
	return min(next, last.Sequence) - 1, err
}
