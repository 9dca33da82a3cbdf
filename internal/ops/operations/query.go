package operations

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/ledgerhook/ledgerhook/internal/delivery/attempt"
	"github.com/ledgerhook/ledgerhook/internal/ops/index"
	"github.com/ledgerhook/ledgerhook/internal/platform/field"
	"github.com/ledgerhook/ledgerhook/internal/platform/moment"
	"github.com/ledgerhook/ledgerhook/pkg/client"
)

const (
	defaultLimit = 50
	// MaxLimit is the most items that a page may have.
	MaxLimit = 1000
)

// A Query filters a list. Its fields are the caller's unparsed text, and an empty field does not filter.
type Query struct {
	Endpoint string
	// Type is a comma-separated list of event types and families.
	Type, Outcome string
	Since, Until  string
	// ID is any of an event's index.IDs.
	ID            string
	Cursor, Limit string
}

// QueryNames are the parameters that ReadQuery reads.
func QueryNames() []string {
	return []string{"endpoint", "type", "outcome", "since", "until", "id", "cursor", "limit"}
}

// ReadQuery reads a Query from the parameters of a URL.
func ReadQuery(get func(string) string) Query {
	return Query{
		Endpoint: get("endpoint"),
		Type:     get("type"),
		Outcome:  get("outcome"),
		Since:    get("since"),
		Until:    get("until"),
		ID:       strings.TrimSpace(get("id")),
		Cursor:   get("cursor"),
		Limit:    get("limit"),
	}
}

// A Page is a part of a list. If Next is set there may be more items, even when Data is empty.
type Page[T any] = client.Page[T]

type parsedQuery struct {
	index.Filter
	from  index.Cursor
	limit int
}

func (q Query) parse(scope Scope) (p parsedQuery, err error) {
	p.Tenant, p.State = scope.Tenant, attempt.State(q.Outcome)
	if err := p.Types.EnvDecode(q.Type); err != nil {
		return p, field.Invalid("type", "%w", err)
	}
	if p.State != "" && !slices.Contains(attempt.States(), p.State) {
		return p, field.Invalid("outcome", "%.40q is not one of %v", q.Outcome, attempt.States())
	}
	if p.Since, p.Until, err = parseTimes(q.Since, q.Until); err != nil {
		return p, err
	}
	p.limit, err = strconv.Atoi(cmp.Or(q.Limit, strconv.Itoa(defaultLimit)))
	if err != nil || p.limit < 1 || p.limit > MaxLimit {
		return p, field.Invalid("limit", "must be from 1 to %d", MaxLimit)
	}
	digits, part, _ := strings.Cut(cmp.Or(q.Cursor, "0"), ".")
	if p.from.Sequence, err = strconv.ParseUint(digits, 10, 63); err != nil {
		return p, field.Invalid("cursor", "is not one that a page has given")
	}
	p.from.Part = part
	return p, nil
}

func parseTimes(sinceText, untilText string) (since, until time.Time, err error) {
	now := time.Now()
	if since, err = moment.Parse(sinceText, now); err != nil {
		return since, until, field.Invalid("since", "%w", err)
	}
	until, err = moment.Parse(untilText, now)
	if err == nil && !until.IsZero() && until.Before(since) {
		err = errors.New("is before since")
	}
	if err != nil {
		return since, until, field.Invalid("until", "%w", err)
	}
	return since, until, nil
}

func formatCursor(c index.Cursor) string {
	if c.Sequence == 0 {
		return ""
	}
	return strings.TrimSuffix(fmt.Sprintf("%d.%s", c.Sequence, c.Part), ".")
}
