package lease_test

import (
	"context"
	"log/slog"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/nats-io/nats.go/jetstream"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/platform/lease"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
	"github.com/ledgerhook/ledgerhook/streams"
)

func newHolder(js jetstream.JetStream) *lease.Holder {
	return lease.NewHolder(js, slog.New(slog.DiscardHandler))
}

// acquire fails the test unless the lease is taken sooner than a dead session's would be.
func acquire(t *testing.T, h *lease.Holder, name string) *lease.Lease {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), lease.Timeout-time.Second)
	defer cancel()
	l, err := h.Acquire(ctx, name)
	require.NoError(t, err)
	t.Cleanup(l.Release)
	return l
}

func requireTaken(t *testing.T, h *lease.Holder, name string) {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), 500*time.Millisecond)
	defer cancel()
	_, err := h.Acquire(ctx, name)
	require.ErrorIs(t, err, context.DeadlineExceeded)
}

type record struct {
	Session string `json:"session"`
}

func records(js jetstream.JetStream) *store.Bucket[record] {
	return store.NewSection[record](js, streams.State, "lease")
}

// sessionOf returns the key of the session that has claimed a lease.
func sessionOf(t *testing.T, js jetstream.JetStream, name string) string {
	t.Helper()
	claim, _, err := records(js).Get(t.Context(), "claim."+name)
	require.NoError(t, err)
	return "session." + claim.Session
}

func TestALeaseIsRefusedToEveryoneUntilItIsReleased(t *testing.T) {
	t.Parallel()
	js := testbed.Streams(t, streams.Settings{})
	first, second := newHolder(js), newHolder(js)
	acquire(t, first, "keeps-the-session")
	l := acquire(t, first, "a")
	requireTaken(t, second, "a")
	requireTaken(t, first, "a")
	require.NoError(t, l.Check())
	require.NoError(t, second.Err(), "waiting for a lease is no fault")

	l.Release()
	require.NoError(t, acquire(t, second, "a").Check())
}

func TestLeasesWithDifferentNamesDoNotExcludeEachOther(t *testing.T) {
	t.Parallel()
	js := testbed.Streams(t, streams.Settings{})
	a, b := acquire(t, newHolder(js), "a"), acquire(t, newHolder(js), "b")
	assert.NoError(t, a.Check())
	assert.NoError(t, b.Check())
}

func TestHoldersThatAskAtOnceGetTheLeaseOneAfterAnother(t *testing.T) {
	t.Parallel()
	js := testbed.Streams(t, streams.Settings{})
	ctx, cancel := context.WithTimeout(t.Context(), testbed.Timeout)
	defer cancel()
	var owners atomic.Int32
	var running sync.WaitGroup
	for range 5 {
		running.Go(func() {
			l, err := newHolder(js).Acquire(ctx, "a")
			if !assert.NoError(t, err) {
				return
			}
			defer l.Release()
			defer owners.Add(-1)
			assert.EqualValues(t, 1, owners.Add(1))
			for range 20 { // work, during which another owner would show
				assert.NoError(t, js.Conn().Flush())
			}
		})
	}
	running.Wait()
}

func TestLeasesShareOneSessionThatEndsWithTheLast(t *testing.T) {
	t.Parallel()
	js := testbed.Streams(t, streams.Settings{})
	h := newHolder(js)
	a, b := acquire(t, h, "a"), acquire(t, h, "b")
	session := sessionOf(t, js, "a")
	require.Equal(t, session, sessionOf(t, js, "b"))

	a.Release()
	a.Release() // must not count as the release of b
	requireTaken(t, newHolder(js), "b")
	b.Release()
	_, _, err := records(js).Get(t.Context(), session)
	require.ErrorIs(t, err, store.ErrNotFound)
	require.NoError(t, acquire(t, h, "a").Check())
}

func TestASessionIsRenewedAfterTheContextOfAcquireHasEnded(t *testing.T) {
	t.Parallel()
	js := testbed.Streams(t, streams.Settings{})
	l := acquire(t, newHolder(js), "a")
	revision := func() uint64 {
		_, revision, err := records(js).Get(t.Context(), sessionOf(t, js, "a"))
		require.NoError(t, err)
		return revision
	}
	first := revision()
	testbed.Within(t, lease.Timeout, "a renewal", func() bool { return revision() > first })
	require.NoError(t, l.Check())
}

func TestAHolderWhoseSessionWasDeletedLosesAllItsLeases(t *testing.T) {
	t.Parallel()
	js := testbed.Streams(t, streams.Settings{})
	old := newHolder(js)
	a, b := acquire(t, old, "a"), acquire(t, old, "b")
	session := sessionOf(t, js, "a")
	require.NoError(t, store.Contend(t.Context(), func() error {
		_, revision, err := records(js).Get(t.Context(), session)
		require.NoError(t, err)
		return records(js).Delete(t.Context(), session, revision)
	}))
	successor := acquire(t, newHolder(js), "a")

	select {
	case <-a.Lost():
	case <-time.After(lease.Timeout):
		require.Fail(t, "the loss was not noticed")
	}
	require.ErrorIs(t, a.Check(), lease.ErrLost)
	require.ErrorIs(t, b.Check(), lease.ErrLost)
	require.NoError(t, acquire(t, old, "c").Check(), "a new lease gets a new session")

	a.Release()
	requireTaken(t, old, "a")
	require.NoError(t, successor.Check(), "a late release leaves the successor's claim alone")
}
