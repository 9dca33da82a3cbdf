package changes

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strconv"
	"time"

	"github.com/ledgerhook/ledgerhook/internal/ops/operations"
	"github.com/ledgerhook/ledgerhook/internal/platform/field"
	"github.com/ledgerhook/ledgerhook/internal/platform/moment"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	"github.com/ledgerhook/ledgerhook/pkg/client"
	"github.com/ledgerhook/ledgerhook/streams"
)

const (
	defaultLimit = 50
	// A page ends early once it has maxPageBytes, or has passed over maxSkipped refused requests.
	maxPageBytes = 2 << 20
	maxSkipped   = 1000
)

// A Query chooses a page. Its texts are as the caller wrote them, and each may be empty.
type Query struct {
	Since, Until, Cursor, Limit string
	// Refused also lists the requests that changed nothing.
	Refused bool
}

type parsedQuery struct {
	since, until time.Time
	// before is the sequence below which the page starts, or 0 for the first page.
	before uint64
	limit  int
}

func (q Query) parse() (p parsedQuery, err error) {
	now := time.Now()
	p.since, err = moment.Parse(q.Since, now)
	if err != nil {
		return p, field.Invalid("since", "%w", err)
	}
	p.until, err = moment.Parse(q.Until, now)
	if err != nil {
		return p, field.Invalid("until", "%w", err)
	}
	if !p.until.IsZero() && p.until.Before(p.since) {
		return p, field.Invalid("until", "is before since")
	}
	p.limit, err = strconv.Atoi(cmp.Or(q.Limit, strconv.Itoa(defaultLimit)))
	if err != nil || p.limit < 1 || p.limit > operations.MaxLimit {
		return p, field.Invalid("limit", "must be from 1 to %d", operations.MaxLimit)
	}
	p.before, err = strconv.ParseUint(cmp.Or(q.Cursor, "0"), 10, 63)
	if err != nil || (p.before == 0 && q.Cursor != "") {
		return p, field.Invalid("cursor", "must be the value of next in the previous page")
	}
	return p, nil
}

func filterOf(scope operations.Scope) string {
	if scope.Customer {
		return streams.ChangeSubject(scope.Tenant, forTenant)
	}
	return streams.ChangeSubject(cmp.Or(scope.Tenant, "*"), "*")
}

// List returns a page of the changes that the scope sees, newest first.
func (r *Record) List(ctx context.Context, scope operations.Scope, q Query) (client.ChangePage, error) {
	page := client.ChangePage{Data: []client.Change{}}
	p, err := q.parse()
	if err != nil {
		return page, err
	}
	filter := filterOf(scope)
	msg, err := r.newest(ctx, filter, p)
	if err != nil || msg == nil {
		return page, err
	}
	oldest, err := r.stream.Next(ctx, filter, 1)
	if err != nil {
		return page, ignoreNotFound(err)
	}
	for size, skipped := 0, 0; msg != nil && !msg.Time.Before(p.since); {
		if len(page.Data) == p.limit || size >= maxPageBytes || skipped >= maxSkipped {
			page.Next = strconv.FormatUint(msg.Sequence+1, 10)
			break
		}
		change, err := r.read(ctx, msg)
		if err != nil {
			return page, err
		}
		if change.Outcome == client.ChangeRefused && !q.Refused {
			skipped++
		} else {
			page.Data, size = append(page.Data, change), size+len(msg.Data)
		}
		if msg.Sequence <= oldest.Sequence {
			break
		}
		msg, err = r.previous(ctx, filter, msg.Sequence)
		if err != nil {
			return page, err
		}
	}
	return page, nil
}

// newest returns the first message of a page, or nil.
func (r *Record) newest(ctx context.Context, filter string, p parsedQuery) (*store.Message, error) {
	last, err := r.stream.Last(ctx, filter)
	if err != nil {
		return nil, ignoreNotFound(err)
	}
	fits := func(msg *store.Message) bool {
		return (p.before == 0 || msg.Sequence < p.before) && (p.until.IsZero() || !msg.Time.After(p.until))
	}
	if fits(last) {
		return last, nil
	}
	return r.search(ctx, filter, 1, last.Sequence, fits)
}

// previous returns the last message before a sequence, or nil. A stream can be read only forwards, so it looks back
// twice as far each time. That takes about 2·log₂(n) reads to pass n messages of other tenants.
func (r *Record) previous(ctx context.Context, filter string, before uint64) (*store.Message, error) {
	fits := func(msg *store.Message) bool { return msg.Sequence < before }
	// The message just before an entry is usually another entry's outcome, so the first step is 2.
	for end, step := before, uint64(2); end > 1; step *= 2 {
		start := end - min(step, end-1)
		msg, err := r.stream.Next(ctx, filter, start)
		if err != nil {
			return nil, ignoreNotFound(err)
		}
		if fits(msg) {
			later, err := r.search(ctx, filter, msg.Sequence+1, end, fits)
			return cmp.Or(later, msg), err
		}
		end = start
	}
	return nil, nil
}

// search returns the last message that fits among the sequences from start up to but not including end, or nil.
// Every message before one that fits must fit too.
func (r *Record) search(ctx context.Context, filter string, start, end uint64, fits func(*store.Message) bool) (found *store.Message, _ error) {
	for start < end {
		middle := start + (end-start)/2
		msg, err := r.stream.Next(ctx, filter, middle)
		switch {
		case err == nil && fits(msg):
			found, start = msg, msg.Sequence+1
		case ignoreNotFound(err) == nil:
			end = middle
		default:
			return nil, err
		}
	}
	return found, nil
}

// read returns an entry with its outcome.
func (r *Record) read(ctx context.Context, msg *store.Message) (client.Change, error) {
	change, err := store.Decode[client.Change](msg.Data)
	if err != nil {
		return change, fmt.Errorf("sequence %d of %s: %w", msg.Sequence, streams.Changes, err)
	}
	change.Time = msg.Time.UTC()
	// The first outcome counts, so that none can be replaced by adding another.
	second, err := r.stream.Next(ctx, streams.ChangeOutcomeSubject(change.ID), msg.Sequence)
	if err != nil {
		return change, ignoreNotFound(err)
	}
	o, err := store.Decode[outcome](second.Data)
	if err != nil {
		return change, fmt.Errorf("sequence %d of %s: %w", second.Sequence, streams.Changes, err)
	}
	change.Outcome, change.Result = o.Outcome, o.Result
	return change, nil
}

func ignoreNotFound(err error) error {
	if errors.Is(err, store.ErrNotFound) {
		return nil
	}
	return err
}
