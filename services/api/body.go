package api

import (
	"bytes"
	"context"
	"errors"
	"io"
	"net/http"
	"os"
	"strings"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/ledgerhook/ledgerhook/internal/platform/resources"
	"github.com/ledgerhook/ledgerhook/internal/web/connections"
)

const (
	// smallBody is the size up to which the limit on connections bounds the memory of bodies well enough. So a small
	// body never waits behind large ones.
	smallBody = 32 << 10
	// bodyWait is the longest that a large body waits for room.
	bodyWait = 5 * time.Second
)

// bodyBudget returns how many bytes of large bodies one kind of caller may have in memory, if each body has at most
// limit. The process needs several times as much while it parses and stores them.
func bodyBudget(memory, limit int64) int64 {
	return min(max(memory/32, min(8*limit, memory/8), limit), 128<<20)
}

// A bodyReader reads request bodies within a memory budget. Each route that accepts events has its own bodyReader,
// so that callers who are not yet authenticated cannot crowd out those who are.
type bodyReader struct {
	limit    int64
	tooLarge string
	// budget is nil if the caller has already made room for the body.
	budget *semaphore.Weighted
}

func newBodyReader(limit int64, tooLarge string) *bodyReader {
	return &bodyReader{limit: limit, tooLarge: tooLarge, budget: semaphore.NewWeighted(bodyBudget(resources.Memory(), limit))}
}

// mostBodyBytes returns how many bytes of a request's body will be read at most.
func mostBodyBytes(r *http.Request, limit int64) int64 {
	if r.ContentLength < 0 {
		return limit
	}
	return min(r.ContentLength, limit)
}

// read passes the whole body to use, and counts the body against the budget until use returns.
func (b *bodyReader) read(w http.ResponseWriter, r *http.Request, use func(body []byte) error) error {
	if encoding := r.Header.Get("Content-Encoding"); encoding != "" && !strings.EqualFold(encoding, "identity") {
		return refuse(http.StatusUnsupportedMediaType, "Content-Encoding %.40q is not supported; send the body as it is", encoding)
	}
	if r.ContentLength > b.limit {
		return refuse(http.StatusRequestEntityTooLarge, "%s", b.tooLarge)
	}
	// Room is taken only once the start has arrived. So a caller cannot take it by announcing a body, and a small
	// body of unknown length takes none.
	source := http.MaxBytesReader(w, r.Body, b.limit)
	body := bytes.NewBuffer(make([]byte, 0, min(max(r.ContentLength, 0), smallBody)+bytes.MinRead))
	_, err := body.ReadFrom(io.LimitReader(source, smallBody+1))
	if err == nil && body.Len() > smallBody {
		release, refusal := b.makeRoom(r.Context(), mostBodyBytes(r, b.limit))
		if refusal != nil {
			return refusal
		}
		defer release()
		body.Grow(max(int(r.ContentLength)-body.Len(), 0) + bytes.MinRead)
		_, err = body.ReadFrom(source)
	}
	switch {
	case errors.As(err, new(*http.MaxBytesError)):
		return refuse(http.StatusRequestEntityTooLarge, "%s", b.tooLarge)
	case errors.Is(err, os.ErrDeadlineExceeded):
		return refuse(http.StatusRequestTimeout, "the body did not arrive in time")
	case err != nil:
		return refuse(http.StatusBadRequest, "the body broke off: %v", err)
	}
	connections.Keep(r.Context())
	return use(body.Bytes())
}

func (b *bodyReader) makeRoom(ctx context.Context, size int64) (release func(), err error) {
	if b.budget == nil {
		return func() {}, nil
	}
	ctx, cancel := context.WithTimeout(ctx, bodyWait)
	defer cancel()
	if b.budget.Acquire(ctx, size) != nil {
		return nil, errTooManyRequests()
	}
	return func() { b.budget.Release(size) }, nil
}
