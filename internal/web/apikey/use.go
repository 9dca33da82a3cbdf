package apikey

import (
	"context"
	"errors"
	"maps"
	"sync"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	"github.com/ledgerhook/ledgerhook/streams"
)

const (
	// useInterval is the least time between two writes of one key's last use by one process.
	useInterval = time.Minute
	// useTimeout is the longest that a request waits for that write.
	useTimeout = time.Second
)

// uses keeps when each key was last used. The times are apart from the keys, so that using a key never writes to the
// record that grants its rights.
type uses struct {
	bucket *store.Bucket[time.Time]

	mu sync.Mutex
	// noted has the keys that were written lately.
	noted map[string]time.Time
	swept time.Time
}

func newUses(js jetstream.JetStream) *uses {
	return &uses{bucket: store.NewSection[time.Time](js, streams.State, "key-use"), noted: map[string]time.Time{}}
}

// note stores the time of a use, unless this process has just stored one. A failure does not fail the request, and a
// use after useInterval makes up for it.
func (u *uses) note(ctx context.Context, id string, now time.Time) {
	if !u.isDue(id, now) {
		return
	}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), useTimeout)
	defer cancel()
	last, revision, err := u.bucket.Get(ctx, id)
	if errors.Is(err, store.ErrNotFound) || (err == nil && last.Before(now)) {
		_, _ = u.bucket.Put(ctx, id, now.UTC(), revision) // after a conflict, another process has just stored a use
	}
}

func (u *uses) isDue(id string, now time.Time) bool {
	u.mu.Lock()
	defer u.mu.Unlock()
	if now.Sub(u.swept) >= useInterval {
		maps.DeleteFunc(u.noted, func(_ string, noted time.Time) bool { return now.Sub(noted) >= useInterval })
		u.swept = now
	}
	if now.Sub(u.noted[id]) < useInterval {
		return false
	}
	u.noted[id] = now
	return true
}

// last returns nil for a key that has not been used.
func (u *uses) last(ctx context.Context, id string) (*time.Time, error) {
	last, _, err := u.bucket.Get(ctx, id)
	if errors.Is(err, store.ErrNotFound) {
		return nil, nil
	}
	return &last, err
}

// forget removes the time of a key that has been revoked. One that is left behind does no harm.
func (u *uses) forget(ctx context.Context, id string) {
	if _, revision, err := u.bucket.Get(ctx, id); err == nil {
		_ = u.bucket.Delete(ctx, id, revision)
	}
}
