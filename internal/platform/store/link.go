package store

import (
	"cmp"
	"context"
	"errors"
	"runtime"
	"sync"
	"weak"

	"github.com/nats-io/nats.go"
	"golang.org/x/sync/semaphore"
)

// NATS drops a connection that has more than max_pending bytes, by default 64 MB, waiting to be written to it. So
// all that the readers of one connection have asked for, and not yet received, stays within these budgets.
const (
	// promptBytes is for the requests that the server responds to at once. They wait for their turn, for up to
	// promptWait.
	promptBytes = 16 << 20
	promptWait  = 3 * RequestTimeout
	// standingBytes is for the pulls that wait for messages. There can be thousands, so each takes a share of what
	// is left, and never waits for it.
	standingBytes = 16 << 20
	// idleBytes is the largest share of a pull whose consumer has had little to hand out.
	idleBytes = 16 << 10
)

// A link has the budgets of one connection.
type link struct {
	prompt *semaphore.Weighted

	mu       sync.Mutex
	standing int
}

// links maps a weak pointer to a connection to its *link. The budgets belong to the connection, which is the client
// library's type and has no place for them.
var links sync.Map //nolint:gochecknoglobals // see above

func linkOf(nc *nats.Conn) *link {
	key := weak.Make(nc)
	found, ok := links.Load(key)
	if !ok {
		found, ok = links.LoadOrStore(key, &link{prompt: semaphore.NewWeighted(promptBytes)})
		if !ok {
			runtime.AddCleanup(nc, func(key weak.Pointer[nats.Conn]) { links.Delete(key) }, key)
		}
	}
	l, _ := found.(*link)
	return l
}

// reserve waits until there is room for a response of the given size. The caller calls release once it has the
// response, and must not wait for anything else meanwhile.
func (l *link) reserve(ctx context.Context, bytes int) (release func(), err error) {
	weight := int64(min(bytes, promptBytes))
	if !l.prompt.TryAcquire(weight) {
		waiting, cancel := context.WithTimeout(ctx, promptWait)
		defer cancel()
		if l.prompt.Acquire(waiting, weight) != nil {
			return nil, cmp.Or(ctx.Err(), errors.New("too many other reads are waiting for NATS"))
		}
	}
	return func() { l.prompt.Release(weight) }, nil
}

// share returns how many bytes a waiting pull may ask for: at least 1 and at most limit. expected is how many it is
// likely to use. The caller passes the result to giveBack when the pull has ended.
func (l *link) share(expected, limit int) int {
	l.mu.Lock()
	defer l.mu.Unlock()
	free := standingBytes - l.standing
	bytes := min(limit, max(1, min(idleBytes, free/512), min(expected, free/4)))
	l.standing += bytes
	return bytes
}

func (l *link) giveBack(bytes int) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.standing -= bytes
}
