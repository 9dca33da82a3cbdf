package api

import (
	"bytes"
	"context"
	"errors"
	"net/http"
	"os"
	"strings"
	"time"

	"golang.org/x/sync/semaphore"
)

const (
	// bodyBudget bounds the total bytes of the request bodies that one bodyReader keeps in memory.
	bodyBudget = 128 << 20
	// minBodyCost is the least that a request is charged against the budget. It represents the memory that a
	// request needs besides its body.
	minBodyCost = 32 << 10
)

// A bodyReader reads request bodies within a memory budget. Each route that accepts events has its own bodyReader,
// so that callers who are not yet authenticated cannot crowd out those who are.
type bodyReader struct {
	limit    int64
	tooLarge string
	budget   *semaphore.Weighted
}

func newBodyReader(limit int64, tooLarge string) *bodyReader {
	return &bodyReader{limit: limit, tooLarge: tooLarge, budget: semaphore.NewWeighted(bodyBudget)}
}

// read passes the whole body to use, and counts the body against the budget until use returns.
func (b *bodyReader) read(w http.ResponseWriter, r *http.Request, use func(body []byte) error) error {
	if encoding := r.Header.Get("Content-Encoding"); encoding != "" && !strings.EqualFold(encoding, "identity") {
		return refuse(http.StatusUnsupportedMediaType, "Content-Encoding %.40q is not supported; send the body as it is", encoding)
	}
	if r.ContentLength > b.limit {
		return refuse(http.StatusRequestEntityTooLarge, "%s", b.tooLarge)
	}
	cost := max(r.ContentLength, minBodyCost)
	if r.ContentLength < 0 {
		cost = b.limit
	}
	if !b.budget.TryAcquire(cost) {
		ctx, cancel := context.WithTimeout(r.Context(), 5*time.Second)
		defer cancel()
		if b.budget.Acquire(ctx, cost) != nil {
			return refuse(http.StatusServiceUnavailable, "too many requests are in progress; send this one again")
		}
	}
	defer b.budget.Release(cost)

	body := bytes.NewBuffer(make([]byte, 0, max(r.ContentLength, 0)+bytes.MinRead))
	switch _, err := body.ReadFrom(http.MaxBytesReader(w, r.Body, b.limit)); {
	case errors.As(err, new(*http.MaxBytesError)):
		return refuse(http.StatusRequestEntityTooLarge, "%s", b.tooLarge)
	case errors.Is(err, os.ErrDeadlineExceeded):
		return refuse(http.StatusRequestTimeout, "the body did not arrive in time")
	case err != nil:
		return refuse(http.StatusBadRequest, "the body broke off: %v", err)
	}
	return use(body.Bytes())
}
