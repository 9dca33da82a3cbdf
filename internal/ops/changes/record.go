// Package changes keeps the record of who changed what.
//
// An entry is stored before the change that it describes, and the change is not made if that fails. A second message
// then gives the outcome. So no change is without an entry, whenever the process ends. No entry has a secret.
package changes

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"log/slog"
	"strings"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	"github.com/ledgerhook/ledgerhook/pkg/client"
	"github.com/ledgerhook/ledgerhook/streams"
)

var (
	// ErrNotRecorded is wrapped by the error for a change that was not made, because its entry could not be stored.
	ErrNotRecorded = errors.New("the change was not made, because the record of changes cannot be written")
	// ErrFull is wrapped as well if the reason is a lack of room.
	ErrFull = errors.New("it is full; the operator can raise LEDGERHOOK_CHANGES_MAX_BYTES, or the stream's max_bytes if it has one")
	// ErrShareUsed is wrapped instead if there is room, but not for this tenant.
	ErrShareUsed = errors.New("this tenant has used its share of it; the operator can raise LEDGERHOOK_CHANGES_MAX_BYTES")
)

// The last word of an entry's subject says who may read the entry.
const (
	forTenant   = "tenant"
	forOperator = "operator"
	// noTenant takes the tenant's place in the subject of a change to the installation. No tenant can have the name.
	noTenant = "~"
)

// An entry is a change that has not been stored yet.
type entry struct {
	client.Change
	// shared is set if the tenant may read the entry.
	shared bool
}

func (e *entry) subject() string {
	if e.shared && e.Tenant != "" {
		return streams.ChangeSubject(e.Tenant, forTenant)
	}
	return streams.ChangeSubject(cmp.Or(e.Tenant, noTenant), forOperator)
}

// An outcome is the second message of a change.
type outcome struct {
	Outcome client.ChangeOutcome `json:"outcome"`
	Result  client.ChangeValues  `json:"result,omitempty"`
}

// A Record is a handle on the record of changes. It is safe for concurrent use, also by several processes.
type Record struct {
	js       jetstream.JetStream
	stream   *store.Stream
	log      *slog.Logger
	maxBytes int64
}

// NewRecord returns a handle that refuses changes once the record has maxBytes. If maxBytes is 0, only NATS does.
func NewRecord(js jetstream.JetStream, log *slog.Logger, maxBytes int64) *Record {
	return &Record{js: js, stream: store.NewStream(js, streams.Changes), log: log, maxBytes: maxBytes}
}

// A Finish stores the outcome of a change. result may be nil.
type Finish func(o client.ChangeOutcome, result client.ChangeValues)

// begin stores an entry, whose outcome is unknown until finish is called. Its error wraps ErrNotRecorded.
func (r *Record) begin(ctx context.Context, e entry) (Finish, error) {
	// A caller who disconnects must not leave an entry without its outcome.
	ctx = context.WithoutCancel(ctx)
	e.ID, e.Outcome = "chg_"+strings.ToLower(rand.Text()), client.ChangeUnknown
	err := r.checkRoom(ctx, &e)
	if err == nil {
		err = put(ctx, r, e.subject(), e.Change)
	}
	if err != nil {
		return nil, fmt.Errorf("%w: %w", ErrNotRecorded, err)
	}
	return func(o client.ChangeOutcome, result client.ChangeValues) {
		if o == client.ChangeUnknown {
			return
		}
		if err := put(ctx, r, streams.ChangeOutcomeSubject(e.ID), outcome{Outcome: o, Result: result}); err != nil {
			r.log.Warn("a change is on record, but its outcome could not be added", "change", e.ID, "outcome", o, "error", err)
		}
	}, nil
}

func put[T any](ctx context.Context, r *Record, subject string, value T) error {
	text, err := store.Encode(value)
	if err != nil {
		return err
	}
	err = r.stream.Append(ctx, &nats.Msg{Subject: subject, Data: text})
	if refusal, ok := errors.AsType[*jetstream.APIError](err); ok && strings.Contains(refusal.Description, "maximum") {
		return ErrFull
	}
	return err
}

// outcomeOf returns the outcome of a write that ended with err.
func outcomeOf(err error) client.ChangeOutcome {
	switch {
	case err == nil:
		return client.ChangeDone
	case store.WasNotStored(err):
		return client.ChangeRefused
	default:
		return client.ChangeUnknown
	}
}

// checkRoom keeps the record within its bound without removing anything, since a caller could otherwise push its own
// traces out. A tenant may add an entry only while it has less of the record than is free, and the last tenth is the
// operator's. So one tenant cannot stop the changes of the others, or the revoking of its key.
func (r *Record) checkRoom(ctx context.Context, e *entry) error {
	if r.maxBytes == 0 {
		return nil
	}
	info, err := r.stream.Info(ctx)
	if err != nil {
		return err
	}
	size := r.maxBytes
	if info.Config.MaxBytes > 0 {
		size = min(size, info.Config.MaxBytes)
	}
	used := int64(info.State.Bytes) //nolint:gosec // no stream is that large
	free := size - used
	isTenant := e.Actor.Type == client.ActorKey || e.Actor.Type == client.ActorSession
	switch {
	case free <= 0, isTenant && free < size/10:
		return ErrFull
	case !isTenant || used < free:
		return nil
	}
	counts, err := r.stream.Subjects(ctx, streams.ChangeSubject(e.Tenant, "*"))
	if err != nil {
		return err
	}
	// NATS counts a subject's messages but not its bytes, so each entry and its outcome are taken to be of average size.
	own := 2 * (counts[streams.ChangeSubject(e.Tenant, forTenant)] + counts[streams.ChangeSubject(e.Tenant, forOperator)])
	if float64(own)/float64(info.State.Msgs)*float64(used) >= float64(free) {
		return ErrShareUsed
	}
	return nil
}
