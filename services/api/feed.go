package api

import (
	"bufio"
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"strconv"
	"time"

	"github.com/go-json-experiment/json"

	"github.com/ledgerhook/ledgerhook/internal/endpoints/endpoint"
	"github.com/ledgerhook/ledgerhook/internal/ops/feed"
	"github.com/ledgerhook/ledgerhook/internal/platform/field"
	"github.com/ledgerhook/ledgerhook/internal/platform/rawjson"
	"github.com/ledgerhook/ledgerhook/internal/web/budget"
	"github.com/ledgerhook/ledgerhook/pkg/client"
)

// pageWriteTimeout is how long a reader has to take a page, whatever time the long poll has used.
const pageWriteTimeout = 30 * time.Second

type ackRequest struct {
	Sequence *uint64 `json:"sequence" doc:"An event's sequence, or a page's next."`
}

func feedRoutes(r *router, feeds *feed.Service) {
	op := func(method, path, summary string, query ...string) operation {
		return operation{route: method + " " + endpointsPath + "/{id}/" + path, summary: summary, access: tenantKey, missing: "endpoint not found", query: query}
	}
	events := op(http.MethodGet, "events", "Read the events that the endpoint is owed, oldest first", "after", "limit", "wait", "signed")
	addRaw[none, client.FeedPage](r, events, func(w http.ResponseWriter, c *call) error {
		q, err := c.feedQuery()
		if err != nil {
			return err
		}
		if q.Signed && c.key != nil && !c.key.Has(client.ScopeManage) {
			return lacksScope(client.ScopeManage) // as for reading the secret
		}
		if err := r.process.Available(); err != nil {
			return unavailable(err)
		}
		return feeds.Read(c.Context(), c.tenant, c.PathValue("id"), q, feed.Reader{
			Waiting: c.endTurn, Take: func(page client.FeedPage) { writeFeedPage(w, &page) },
		})
	})

	ack := op(http.MethodPost, "ack", "Record a pull endpoint's events up to a sequence as delivered")
	ack.slow, ack.lane, ack.record = true, budget.Ack, onlyWrites()
	add(r, ack, func(c *call, request *ackRequest) (acked client.Ack, err error) {
		if request.Sequence == nil {
			return acked, cmp.Or(feeds.Find(c.Context(), c.tenant, c.PathValue("id")), field.Invalid("sequence", "is required"))
		}
		acked.Sequence, err = feeds.Ack(c.Context(), c.tenant, c.PathValue("id"), *request.Sequence)
		return acked, err
	})

	statement := op(http.MethodGet, "statement", "Count and hash the events that the endpoint is owed within a range", "from_seq", "to_seq", "since", "until")
	statement.slow, statement.lane = true, budget.Count
	add(r, statement, func(c *call, _ *none) (client.Statement, error) {
		q, err := feed.ParseRange(c.param)
		if err != nil {
			return client.Statement{}, err
		}
		return feeds.Statement(c.Context(), c.tenant, c.PathValue("id"), q)
	})
}

func (c *call) feedQuery() (q client.FeedQuery, err error) {
	for name, values := range c.URL.Query() {
		if len(values) > 1 {
			return q, field.Invalid(name, "is given more than once")
		}
	}
	if text := c.param("after"); text != "" {
		after, err := feed.ParseSequence("after", text)
		if err != nil {
			return q, err
		}
		q.After = &after
	}
	if q.Limit, err = strconv.Atoi(cmp.Or(c.param("limit"), strconv.Itoa(feed.DefaultLimit))); err != nil {
		return q, field.Invalid("limit", "must be from 1 to %d", feed.MaxLimit)
	}
	seconds, err := strconv.ParseFloat(cmp.Or(c.param("wait"), "0"), 64)
	if isWithin := seconds >= 0 && seconds <= feed.MaxWait.Seconds(); err != nil || !isWithin {
		return q, field.Invalid("wait", "must be from 0 to %.0f seconds", feed.MaxWait.Seconds())
	}
	q.Wait = client.Seconds(seconds).Duration()
	q.Signed, err = c.flag("signed")
	return q, err
}

// writeFeedPage is writeJSON for a page, whose data an encoder would format again.
func writeFeedPage(w http.ResponseWriter, page *client.FeedPage) {
	_ = http.NewResponseController(w).SetWriteDeadline(time.Now().Add(pageWriteTimeout)) // at worst the usual limit applies
	w.Header().Set("Content-Type", "application/json")
	w.Header().Set("X-Content-Type-Options", "nosniff")
	w.Header().Set("Cache-Control", "no-store")
	out := bufio.NewWriterSize(w, 32<<10)
	fmt.Fprint(out, `{"data":[`)
	for i, e := range page.Data {
		if i > 0 {
			fmt.Fprint(out, ",")
		}
		if len(e.Data) == 0 {
			e.Data = []byte("null")
		}
		fmt.Fprintf(out, `{"id":"%s","sequence":%d,"type":%s,"timestamp":"%s","data":%s`,
			e.ID, e.Sequence, rawjson.AppendString(nil, e.Type), e.Timestamp.Format(time.RFC3339Nano), e.Data)
		if e.Request != nil {
			request, _ := json.Marshal(e.Request, json.Deterministic(true)) // it has only bytes and ASCII text
			fmt.Fprintf(out, `,"request":%s`, request)
		}
		fmt.Fprint(out, "}")
	}
	fmt.Fprintf(out, `],"next":%d`, page.Next)
	if page.More {
		fmt.Fprint(out, `,"more":true`)
	}
	if page.ExpiredThrough > 0 {
		fmt.Fprintf(out, `,"expired_through":%d`, page.ExpiredThrough)
	}
	fmt.Fprint(out, "}")
	_ = out.Flush() // it fails when the caller has disconnected, and then there is no one to tell
}

// explainFeed returns the problem for an error of a feed or a pull endpoint, and nil for any other error.
func explainFeed(err error) *problem {
	if gap, ok := errors.AsType[*feed.GapError](err); ok {
		return &problem{
			status: http.StatusGone, Message: gap.Error(), Code: gap.Code, ResumeAfter: &gap.ResumeAfter,
			Errors: []client.FieldProblem{{Field: gap.Field, Message: gap.Reason}},
		}
	}
	busy, isBusy := errors.AsType[*feed.BusyError](err)
	switch {
	case isBusy && busy.Shared:
		return refuse(http.StatusServiceUnavailable, "for all tenants together, %v; send the request again", busy)
	case isBusy:
		return refuse(http.StatusTooManyRequests, "for this tenant, %v; send the request again", busy)
	case errors.Is(err, feed.ErrPushes), errors.Is(err, feed.ErrHeld), errors.Is(err, endpoint.ErrPulls):
		return refuse(http.StatusConflict, "%v", err)
	default:
		return nil
	}
}
