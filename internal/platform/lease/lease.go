// Package lease gives one process at a time the right to do a piece of work, through records in NATS.
//
// A process has one session, which it renews every two seconds however many leases it has. A lease is a
// claim that names the session. Another process takes a lease when the claim is released, or when it has
// watched the session stay unchanged for ten seconds and has then deleted it. No clocks are compared.
package lease

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/ledgerhook/ledgerhook/internal/platform/backoff"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	"github.com/ledgerhook/ledgerhook/streams"
)

const (
	// Timeout is how long a session must stay unchanged before other processes consider it dead.
	Timeout = 10 * time.Second
	// A process may act on its leases for validFor after its last successful renewal began. validFor is shorter
	// than Timeout, which leaves a safety margin before another process can take over.
	validFor, renewEvery = 7 * time.Second, 2 * time.Second
	pollEvery            = 200 * time.Millisecond
)

var (
	// ErrLost says that another process may have taken the lease.
	ErrLost = errors.New("another replica has taken over")
	// ErrNotRenewed says that the lease must not be acted on until NATS has confirmed it again.
	ErrNotRenewed = errors.New("the lease has not been renewed in time")
)

// A record is the value of both kinds of key. Under a claimKey, it names the session that has the lease. Under a
// sessionKey, it is the session's heartbeat, which each renewal writes again.
type record struct {
	Session string `json:"session"`
}

func claimKey(name string) string { return "claim." + name }
func sessionKey(id string) string { return "session." + id }

// A Holder takes leases for one process. It is safe for concurrent use.
type Holder struct {
	bucket *store.Bucket[record]
	mirror *store.Mirror[record]
	fault  *backoff.Fault
	// mutex guards session and held, and stays locked during writes to NATS. Use the method lock to take it.
	mutex   chan struct{}
	session *session
	// sessionID is used again by the next session, unless this one is lost. Other processes remember each id that they have seen.
	sessionID string
	held      map[string]bool
}

// NewHolder returns a Holder that has no leases, and does nothing until it is asked for one.
func NewHolder(js jetstream.JetStream, log *slog.Logger) *Holder {
	bucket := store.NewSection[record](js, streams.State, "lease")
	return &Holder{
		bucket: bucket, mirror: store.NewMirror(bucket), fault: backoff.NewFault(log, "take or renew a lease"),
		mutex: make(chan struct{}, 1), held: map[string]bool{},
	}
}

// Err returns the latest failure to take or renew a lease, or nil if a later try has succeeded.
func (h *Holder) Err() error { return h.fault.Err() }

// A Lease is a lease that this process has taken. The caller ends it with Release.
type Lease struct {
	holder   *Holder
	session  *session
	name     string
	revision uint64
	release  sync.Once
}

// Acquire waits until the lease is free, and takes it. It returns an error only if ctx ends first.
func (h *Holder) Acquire(ctx context.Context, name string) (*Lease, error) {
	var seen *record
	var unchangedSince, polled time.Time
	for ok := true; ok; ok = backoff.Sleep(ctx, pollEvery) {
		snapshot, err := h.mirror.Since(ctx, time.Now().Add(-pollEvery/2))
		if err != nil {
			h.report(ctx, err)
			continue
		}
		var owner *record
		if claim := snapshot.Records[claimKey(name)]; claim != nil {
			owner = snapshot.Records[sessionKey(claim.Session)]
		}
		// Restart the timer when the owner has renewed its session, and also after a gap in our polling: while
		// NATS was unavailable the owner could not renew either, so that time does not count.
		if owner != seen || time.Since(polled) > renewEvery {
			seen, unchangedSince = owner, time.Now()
		}
		polled = time.Now()
		var dead string
		if owner != nil && time.Since(unchangedSince) >= Timeout {
			dead = owner.Session
		}
		if owner != nil && dead == "" && !h.isOwn(owner.Session) {
			h.report(ctx, nil)
			continue
		}
		lease, err := h.claim(ctx, name, dead, snapshot.Revision)
		if errors.Is(err, store.ErrConflict) {
			continue
		}
		h.report(ctx, err)
		if err == nil {
			return lease, nil
		}
	}
	return nil, ctx.Err()
}

func (h *Holder) report(ctx context.Context, err error) {
	if ctx.Err() == nil {
		h.fault.Report(err)
	}
}

func (h *Holder) lock() (unlock func()) {
	h.mutex <- struct{}{}
	return func() { <-h.mutex }
}

func (h *Holder) isOwn(id string) bool {
	defer h.lock()()
	return h.session != nil && h.session.id == id
}

// claim takes the lease if no live session of another process has it, and otherwise returns store.ErrConflict.
// It first ends the session named by dead, unless that has been renewed after the bucket's revision asOf.
func (h *Holder) claim(ctx context.Context, name, dead string, asOf uint64) (*Lease, error) {
	defer h.lock()()
	if h.held[name] {
		return nil, store.ErrConflict
	}
	claim, revision, err := h.bucket.Get(ctx, claimKey(name))
	switch {
	case errors.Is(err, store.ErrNotFound):
	case err != nil:
		return nil, err
	case h.session == nil || claim.Session != h.session.id:
		if err := h.endSession(ctx, claim.Session, dead, asOf); err != nil {
			return nil, err
		}
	}
	if h.session == nil || h.session.isLost() {
		if h.session != nil || h.sessionID == "" {
			h.sessionID = rand.Text()
		}
		if h.session, err = startSession(ctx, h.sessionID, h.bucket, h.fault); err != nil {
			h.sessionID = "" // its record may have been written, or revoked
			return nil, err
		}
	}
	lease := &Lease{holder: h, session: h.session, name: name}
	h.session.leases++
	// A write that is cancelled might still take effect, and no one would release that claim.
	lease.revision, err = h.bucket.Put(context.WithoutCancel(ctx), claimKey(name), record{Session: h.session.id}, revision)
	if err != nil {
		h.leave(lease.session)
		return nil, fmt.Errorf("claim the lease %s: %w", name, err)
	}
	h.held[name] = true
	return lease, nil
}

// endSession deletes the session id if it is the one named by dead and has not been renewed after the revision
// asOf. It returns nil if the session no longer exists, and store.ErrConflict if the session is still alive.
func (h *Holder) endSession(ctx context.Context, id, dead string, asOf uint64) error {
	_, revision, err := h.bucket.Get(ctx, sessionKey(id))
	switch {
	case errors.Is(err, store.ErrNotFound):
		return nil
	case err != nil:
		return err
	case id != dead || revision > asOf:
		return store.ErrConflict
	default:
		return h.bucket.Delete(ctx, sessionKey(id), revision)
	}
}

// leave removes one lease from the count of s, and ends s if that was its last lease. The caller must have locked
// h.mutex.
func (h *Holder) leave(s *session) {
	s.leases--
	if s.leases > 0 {
		return
	}
	s.end()
	if h.session == s {
		h.session = nil
		if s.isLost() {
			h.sessionID = ""
		}
	}
}

// Check returns nil if the lease may be acted on now, and otherwise ErrLost or ErrNotRenewed.
func (l *Lease) Check() error { return l.session.check() }

// Term is higher for each later holder of the lease.
func (l *Lease) Term() uint64 { return l.revision }

// Deadline returns the time until which the lease may be acted on, unless it is renewed before then.
func (l *Lease) Deadline() time.Time { return l.session.renewed.Load().Add(validFor) }

// Lost returns a channel that is closed once Check returns ErrLost. A lost lease never becomes valid again.
func (l *Lease) Lost() <-chan struct{} { return l.session.lost }

// Release lets another process take the lease at once.
func (l *Lease) Release() {
	l.release.Do(func() {
		h := l.holder
		_ = h.bucket.Delete(context.Background(), claimKey(l.name), l.revision) // otherwise the claim ends with the session
		defer h.lock()()
		delete(h.held, l.name)
		h.leave(l.session)
	})
}
