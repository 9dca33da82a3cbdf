package feed

import (
	"context"
	"slices"
	"time"

	"github.com/ledgerhook/ledgerhook/internal/events/eventlog"
	"github.com/ledgerhook/ledgerhook/internal/platform/field"
	"github.com/ledgerhook/ledgerhook/internal/platform/seqset"
	"github.com/ledgerhook/ledgerhook/pkg/client"
)

const (
	// DefaultLimit is how many events a page has if the reader does not say.
	DefaultLimit = 100
	// MaxLimit is the most events that a reader may ask for.
	MaxLimit = 1000
	// MaxWait is the longest wait that a caller may ask for. longestWait ends it before the usual timeout of a minute.
	MaxWait, longestWait = time.Minute, 50 * time.Second

	// maxPageBytes bounds a page's data and signed bodies, unless it has only one event.
	maxPageBytes = 4 << 20
	// maxSearch bounds how long one page is searched for, which matters if a content filter takes few events.
	maxSearch = 5 * time.Second
)

// A Reader is the caller of Read.
type Reader struct {
	// Waiting, unless it is nil, is called before the read starts to wait for events.
	Waiting func()
	// Take gets the page. The page counts against the bounds on memory until Take returns.
	Take func(client.FeedPage)
}

// Read gives the reader one page of an endpoint's feed. If there is no event, it first waits for one for up to q.Wait.
func (s *Service) Read(ctx context.Context, tenant, id string, q client.FeedQuery, reader Reader) error {
	switch {
	case q.Limit < 1 || q.Limit > MaxLimit:
		return field.Invalid("limit", "must be from 1 to %d", MaxLimit)
	case q.Wait < 0 || q.Wait > MaxWait:
		return field.Invalid("wait", "must be from 0 to %.0f seconds", MaxWait.Seconds())
	}
	// The poll is opened before the first read, so that an event that is stored during the read wakes it.
	p, err := s.arrivals.open(tenant, min(q.Wait, longestWait))
	if err != nil {
		return err
	}
	defer p.close()
	for expiredThrough := uint64(0); ; {
		release, err := s.pages.take(ctx, tenant)
		if err != nil {
			return err
		}
		page, err := s.page(ctx, tenant, id, q)
		expiredThrough = max(expiredThrough, page.ExpiredThrough)
		page.ExpiredThrough = expiredThrough
		isFinal := err != nil || len(page.Data) > 0 || p.hasEnded()
		if isFinal && err == nil {
			reader.Take(page)
		}
		release()
		if isFinal {
			return err
		}
		q.After = new(page.Next)
		if page.More {
			continue
		}
		if reader.Waiting != nil {
			reader.Waiting()
		}
		if err := p.wait(ctx); err != nil {
			return err
		}
	}
}

func (s *Service) page(ctx context.Context, tenant, id string, q client.FeedQuery) (page client.FeedPage, err error) {
	v, err := s.open(ctx, tenant, id)
	if err != nil {
		return page, err
	}
	sign, err := s.signer(v, q.Signed)
	if err != nil {
		return page, err
	}
	after, err := s.cursor(ctx, v, q.After)
	if err != nil {
		return page, err
	}
	if q.After != nil {
		// What is known to be gone needs no read.
		if err := v.gapAt(max(after+1, v.start())); err != nil {
			return page, err
		}
	}
	page, err = s.collect(ctx, v, after, q.Limit, sign)
	if err != nil {
		return page, err
	}
	// NATS says nothing of a message that is gone, so the log is checked after it has been read.
	from := max(after+1, v.start())
	if err := s.recheck(ctx, v, seqset.Range{From: from, To: page.Next}); err != nil {
		return page, err
	}
	if q.After == nil && from < v.first {
		from = v.first
		if v.Pulls() {
			page.ExpiredThrough = from - 1
		}
		page.Next = max(page.Next, from-1)
		page.Data = slices.DeleteFunc(page.Data, func(e client.FeedEvent) bool { return e.Sequence < from })
	}
	if from <= page.Next {
		if err := v.gapAt(from); err != nil {
			return client.FeedPage{}, err
		}
	}
	// The events before a hole come first, and the next read reports it.
	if hole, found := v.firstHole(seqset.Range{From: from, To: page.Next}); found {
		page.Next, page.More = hole.From-1, true
		page.Data = slices.DeleteFunc(page.Data, func(e client.FeedEvent) bool { return e.Sequence >= hole.From })
	}
	return page, nil
}

// gapAt returns a *GapError if the log no longer has the sequence.
func (v *view) gapAt(sequence uint64) error {
	if hole, found := v.firstHole(seqset.Range{From: sequence, To: sequence}); found {
		return lostError("after", hole)
	}
	if sequence < v.first {
		return expiredError("after", sequence, v.first)
	}
	return nil
}

// cursor returns the sequence after which to read. given is nil if the caller has no cursor.
func (s *Service) cursor(ctx context.Context, v *view, given *uint64) (uint64, error) {
	pending, isRewound := v.pendingRewind()
	switch {
	case given != nil && isRewound && *given > pending.survived:
		return 0, pending.error("after", *given)
	case given != nil && *given > v.last:
		return 0, beyondEnd("after", *given, v.last)
	case isRewound:
		if err := s.deps.Registry.Rejoin(ctx, v.ID, pending.time.UnixNano()); err != nil {
			return 0, err
		}
	}
	switch {
	case given != nil:
		return *given, nil
	case v.Pulls():
		return s.deps.Registry.Acked(ctx, v.Endpoint, v.position)
	default:
		return 0, nil
	}
}

func beyondEnd(name string, sequence, last uint64) error {
	return field.Invalid(name, "%d is past the end of the log, whose last sequence is %d", sequence, last)
}

type signFunc = func(*eventlog.Entry) *client.SignedRequest

func (s *Service) signer(v *view, wanted bool) (signFunc, error) {
	switch {
	case !wanted:
		return func(*eventlog.Entry) *client.SignedRequest { return nil }, nil
	case !v.Pulls():
		// The reader could post these to the endpoint's real receiver.
		return nil, field.Invalid("signed", "is only for a pull endpoint")
	case v.Held():
		return nil, ErrHeld
	default:
		return s.deps.Endpoints.Signer(v.Endpoint)
	}
}

// collect reads the events that the log has after a sequence, until the page is full.
func (s *Service) collect(ctx context.Context, v *view, after uint64, limit int, sign signFunc) (client.FeedPage, error) {
	page := client.FeedPage{Data: []client.FeedEvent{}, Next: max(v.last, after)}
	size, deadline := 0, time.Now().Add(maxSearch)
	for at, err := range s.steps(ctx, v, seqset.Range{From: max(after+1, v.start()), To: v.last}) {
		if err != nil {
			return page, err
		}
		if at.taken {
			e := client.FeedEvent{
				ID: at.entry.WebhookID, Sequence: at.sequence, Type: at.entry.Event.Type, Timestamp: at.entry.Time().UTC(),
				Data: slices.Clone(at.entry.Event.Data), Request: sign(at.entry), // a copy lets go of the rest of the message
			}
			size += sizeOf(&e)
			if size > maxPageBytes && len(page.Data) > 0 {
				page.Next, page.More = at.sequence-1, true
				break
			}
			page.Data = append(page.Data, e)
		}
		if len(page.Data) == limit || time.Now().After(deadline) {
			page.Next, page.More = at.sequence, at.sequence < v.last
			break
		}
	}
	return page, nil
}

// sizeOf returns about how many bytes the event takes in a response.
func sizeOf(e *client.FeedEvent) int {
	size := len(e.Data) + len(e.Type) + 150
	if e.Request != nil {
		size += len(e.Request.Body)*4/3 + 1000
	}
	return size
}
