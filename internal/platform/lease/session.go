package lease

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/ledgerhook/ledgerhook/internal/platform/backoff"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
)

// A session is the heartbeat by which a process shows that it is alive. It lasts for as long as the process has
// any lease.
type session struct {
	id     string
	bucket *store.Bucket[record]
	// leases counts the leases whose claims name this session. It is guarded by Holder.mutex.
	leases int

	// renewed is when the last successful write began.
	renewed atomic.Pointer[time.Time]
	lost    chan struct{}

	stop    context.CancelFunc
	stopped chan struct{}
}

func startSession(ctx context.Context, id string, bucket *store.Bucket[record], fault *backoff.Fault) (*session, error) {
	s := &session{id: id, bucket: bucket, lost: make(chan struct{}), stopped: make(chan struct{})}
	if err := s.write(ctx, 0); err != nil {
		return nil, fmt.Errorf("start a session: %w", err)
	}
	ctx, s.stop = context.WithCancel(context.WithoutCancel(ctx))
	go s.keepAlive(ctx, fault)
	return s, nil
}

func (s *session) write(ctx context.Context, revision uint64) error {
	began := time.Now()
	_, err := s.bucket.Put(ctx, sessionKey(s.id), record{Session: s.id}, revision)
	if err == nil {
		s.renewed.Store(&began)
	}
	return err
}

// keepAlive renews the session until ctx ends or another process has deleted it.
func (s *session) keepAlive(ctx context.Context, fault *backoff.Fault) {
	defer close(s.stopped)
	for pause := renewEvery; backoff.Sleep(ctx, pause); {
		// The revision is read each time, because a write that timed out may have been stored.
		_, revision, err := s.bucket.Get(ctx, sessionKey(s.id))
		if errors.Is(err, store.ErrNotFound) {
			close(s.lost)
			return
		}
		if err == nil {
			err = s.write(ctx, revision)
		}
		if ctx.Err() == nil {
			fault.Report(err)
		}
		pause = renewEvery
		if err != nil {
			pause = pollEvery
		}
	}
}

func (s *session) isLost() bool {
	select {
	case <-s.lost:
		return true
	default:
		return false
	}
}

func (s *session) check() error {
	switch {
	case s.isLost():
		return ErrLost
	case time.Since(*s.renewed.Load()) > validFor:
		return ErrNotRenewed
	default:
		return nil
	}
}

// end stops the renewals and removes the session's record.
func (s *session) end() {
	s.stop()
	<-s.stopped
	_ = s.bucket.Forget(context.Background(), sessionKey(s.id)) // if this fails, the session expires as it would after a crash
}
