package blnkdb

import (
	"context"
	"fmt"
	"strconv"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/ledgerhook/ledgerhook/internal/events/eventlog"
	"github.com/ledgerhook/ledgerhook/internal/events/source"
	"github.com/ledgerhook/ledgerhook/pkg/event"
)

// An encoder makes the messages for rows of one tenant's Blnk.
type encoder struct {
	appender source.Appender
	tenant   string
	// generation is 0 for a Blnk whose balances are derived from its transactions.
	generation int64
	// incident is told of a row that cannot be sent whole.
	incident func(text string)
}

// message returns nil for a row that cannot be sent at all. If the whole event is
// refused, it tries the short one, since the money matters more than its description.
func (e encoder) message(name string, c *change, build func(short bool) (event.Event, error)) *nats.Msg {
	try := func(short bool) (*nats.Msg, error) {
		built, err := build(short)
		if err != nil {
			return nil, err
		}
		built.Time = c.committed
		return e.appender.Message(e.tenant, built, c.mark)
	}
	msg, refused := try(false)
	if refused != nil {
		var err error
		if msg, err = try(true); err != nil {
			e.incident(fmt.Sprintf("%.150s was not sent: %v", name, err))
			return nil
		}
		e.incident(fmt.Sprintf("%.150s was sent without its meta_data and description: %v", name, refused))
	}
	if e.generation != 0 {
		msg.Header.Set(eventlog.GenerationHeader, strconv.FormatInt(e.generation, 10))
	}
	return msg
}

func (e encoder) transaction(c *change) *nats.Msg {
	r := c.transaction
	return e.message(fmt.Sprintf("row %d of %s (%q)", r.ID, transactionsTable, r.TransactionID), c, r.event)
}

func (e encoder) balance(c *change, salt string) *nats.Msg {
	r := c.balance
	return e.message(fmt.Sprintf("row %d of %s (%q)", r.ID, balancesTable, r.BalanceID), c, func(short bool) (event.Event, error) {
		state, err := r.state()
		switch {
		case err != nil:
			return event.Event{}, err
		case c.created:
			return r.createdEvent(state, short)
		default:
			return r.updatedEvent(state, fmt.Sprint(e.generation, " ", salt))
		}
	})
}

// markNewRow adds to a change's mark the row that it brings.
func (c *change) markNewRow() {
	if c.transaction != nil {
		c.mark.Transaction, c.mark.Fingerprint = c.transaction.ID, fingerprint(c.transaction.TransactionID)
	} else if c.created {
		c.mark.Balance = c.balance.ID
	}
}

// publish stores the events of a batch, and then moves the checkpoint past it.
func (f *follower) publish(ctx context.Context, batch []change) error {
	var balances []*balanceRow
	for i := range batch {
		batch[i].markNewRow()
		if batch[i].balance != nil {
			balances = append(balances, batch[i].balance)
		}
	}
	if err := f.known.fetch(ctx, balances); err != nil {
		return err
	}
	var msgs []*nats.Msg
	for i := range batch {
		msg, err := f.messageFor(ctx, &batch[i])
		if err != nil {
			return err
		}
		if msg != nil {
			msgs = append(msgs, msg)
		}
	}
	if _, err := f.appender.Append(ctx, msgs); err != nil {
		return err
	}
	for _, c := range batch {
		f.checkpoint.apply(c.mark)
		f.checkpoint.LSN = max(f.checkpoint.LSN, c.reached)
		if c.reached != 0 && !c.committed.IsZero() {
			f.noteCaughtUp(c.committed)
		}
	}
	f.progressed = f.progressed || len(msgs) > 0
	return nil
}

// noteCaughtUp takes a time of the database's clock, which may be ahead of ours.
func (f *follower) noteCaughtUp(t time.Time) {
	if t.After(f.caughtUp) {
		f.caughtUp = t
	}
	if now := time.Now(); f.caughtUp.After(now) {
		f.caughtUp = now
	}
}

func (f *follower) encoder() encoder {
	return encoder{appender: f.appender, tenant: f.checkpoint.Tenant, generation: f.checkpoint.Generation, incident: f.session.Incident}
}

// messageFor returns nil for a change that needs no event, or that has had its event.
func (f *follower) messageFor(ctx context.Context, c *change) (*nats.Msg, error) {
	cp := f.checkpoint
	streamed := c.mark.At.Commit != 0
	overlaps := streamed && c.mark.At.Commit <= cp.Overlap
	switch {
	case streamed && !c.mark.At.after(cp.Last):
		return nil, nil
	case c.transaction != nil:
		if c.transaction.eventType() == "" || (overlaps && cp.Transactions.has(c.transaction.ID)) {
			return nil, nil
		}
		return f.encoder().transaction(c), nil
	case c.balance == nil, c.created && overlaps && cp.Balances.has(c.balance.ID):
		return nil, nil
	}

	state, err := c.balance.state()
	if err != nil {
		return f.encoder().balance(c, ""), nil //nolint:nilerr // the encoder reports it
	}
	if f.known.announced[c.balance.ID] {
		c.created = false // the webhook has another id, so a receiver could not tell the repeat
	}
	figures, salt := f.known.digest(state.values), ""
	known, found := f.known.get(c.balance.ID)
	if found && known.generation == cp.Generation && state.version < known.version {
		if !streamed || overlaps {
			// The table and the stream have overtaken each other. An old state is dropped, but a creation is still owed.
			if c.created {
				return f.encoder().balance(c, ""), nil
			}
			return nil, nil
		}
		// Someone has lowered the version by hand, or has deleted the balance and made it again.
		cp.nextGeneration()
		if err := f.session.Save(ctx, cp); err != nil {
			return nil, err
		}
	}
	f.known.put(c.balance.ID, knownState{generation: cp.Generation, version: state.version, figures: figures})
	resend := c.created || (cp.Load != nil && cp.Load.All && known.generation != cp.Generation)
	// With more than one version between them, the figures may have moved and come back.
	if found && !resend && figures == known.figures && (state.version == known.version || state.version == known.version+1) {
		return nil, nil
	}
	if found && state.version == known.version {
		salt = fmt.Sprint(c.mark.At) // a correction by hand may bring back figures that this version has had
	}
	return f.encoder().balance(c, salt), nil
}
