// Package forward follows a pull endpoint, and posts each of its events to a developer's own server.
//
// It keeps nothing: the endpoint's ack is its cursor, and it acks an event only after a 2xx. So either side may
// restart, which can repeat an event and cannot skip one.
package forward

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strconv"
	"time"

	"github.com/ledgerhook/ledgerhook/internal/platform/backoff"
	"github.com/ledgerhook/ledgerhook/pkg/client"
)

const (
	pollWait = 25 * time.Second
	// apiTimeout bounds a call of the API beyond its wait, and postTimeout one request to the server.
	apiTimeout, postTimeout = 30 * time.Second, time.Minute
	// signatureAge is how long a page is used. Receivers refuse a signature that is five minutes old.
	signatureAge = time.Minute
	// ackInterval is the longest that a forwarded event stays unacked while the next ones are forwarded.
	ackInterval = 200 * time.Millisecond
	// stopTimeout bounds the last ack.
	stopTimeout = 3 * time.Second
)

// A Result is one request to the developer's server.
type Result struct {
	ID       string `json:"id"`
	Sequence uint64 `json:"sequence"`
	Type     string `json:"type"`
	Attempt  int    `json:"attempt"`
	// Status is 0 if there was no response, and Error then says why.
	Status int    `json:"status"`
	Error  string `json:"error,omitzero"`
}

func (r Result) String() string {
	outcome := r.Error
	if r.Status != 0 {
		outcome = fmt.Sprint("HTTP ", r.Status)
	}
	if !r.isDelivered() {
		outcome += "; it will be tried again"
	}
	return fmt.Sprintf("#%d %s %s: %s", r.Sequence, r.Type, r.ID, outcome)
}

func (r Result) isDelivered() bool { return r.Status/100 == 2 }

// A Forwarder forwards one endpoint's events, one at a time and in order.
type Forwarder struct {
	API      *client.Client
	Endpoint string
	// URL is the developer's server.
	URL string
	// Report is told of each request, and Warn of anything else that the developer should know.
	Report func(Result)
	Warn   func(string)

	http *http.Client
	// last is the latest request, whose attempts are counted on if its event is tried again.
	last Result
}

// Run forwards until ctx ends. It outlasts any failure of either side, except that the API refuses the key or the endpoint.
func (f *Forwarder) Run(ctx context.Context) error {
	// A redirect is not a delivery, and a proxy could not reach a local server.
	f.http = &http.Client{
		Timeout: postTimeout, Transport: &http.Transport{},
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}
	defer f.http.CloseIdleConnections()
	var pauses backoff.Exponential
	var trouble string
	for ctx.Err() == nil {
		err := f.forwardPage(ctx)
		refusal, isRefusal := errors.AsType[*client.Error](err)
		switch {
		case ctx.Err() != nil:
		case err == nil:
			pauses, trouble = backoff.Exponential{}, ""
		case errors.Is(err, errNotTaken):
			pauses.Wait(ctx)
		case isRefusal && isFinal(refusal.Status):
			return err
		default:
			if err.Error() != trouble {
				trouble = err.Error()
				f.Warn(trouble + "; trying again")
			}
			pauses.Wait(ctx)
		}
	}
	return nil
}

func isFinal(status int) bool {
	return status == http.StatusBadRequest || status == http.StatusUnauthorized || status == http.StatusForbidden || status == http.StatusNotFound
}

var errNotTaken = errors.New("the server did not take the event")

// forwardPage forwards the events after the last ack, up to the first that the server does not take. That one is read
// again for its next attempt, so that its signature is new.
func (f *Forwarder) forwardPage(ctx context.Context) error {
	reading, cancel := context.WithTimeout(ctx, pollWait+apiTimeout)
	defer cancel()
	page, err := f.API.Feed(reading, f.Endpoint, client.FeedQuery{Wait: pollWait, Signed: true})
	if gap, ok := errors.AsType[*client.Error](err); ok && gap.Code == client.CodeEventsLost {
		f.Warn(gap.Message)
		return f.ack(ctx, gap.ResumeAfter)
	}
	if err != nil {
		return err
	}
	if page.ExpiredThrough > 0 {
		f.Warn(fmt.Sprintf("retention has removed the log up to sequence %d, with any events there that had not been forwarded", page.ExpiredThrough))
	}
	read, acked := time.Now(), time.Now()
	for _, e := range page.Data {
		if time.Since(read) > signatureAge || ctx.Err() != nil {
			return f.ack(ctx, e.Sequence-1)
		}
		if !f.post(ctx, &e) {
			return cmp.Or(f.ack(ctx, e.Sequence-1), errNotTaken)
		}
		if time.Since(acked) > ackInterval {
			if err := f.ack(ctx, e.Sequence); err != nil {
				return err
			}
			acked = time.Now()
		}
	}
	return f.ack(ctx, page.Next)
}

// ack is also made after ctx has ended, so that a clean stop repeats nothing.
func (f *Forwarder) ack(ctx context.Context, sequence uint64) error {
	acking, cancel := context.WithTimeout(context.WithoutCancel(ctx), apiTimeout)
	defer cancel()
	defer context.AfterFunc(ctx, func() {
		backoff.Sleep(acking, stopTimeout)
		cancel()
	})()
	_, err := f.API.Ack(acking, f.Endpoint, sequence)
	return err
}

// post reports whether the server has taken the event.
func (f *Forwarder) post(ctx context.Context, e *client.FeedEvent) bool {
	result := Result{ID: e.ID, Sequence: e.Sequence, Type: e.Type, Attempt: 1}
	if f.last.Sequence == e.Sequence {
		result.Attempt = f.last.Attempt + 1
	}
	status, err := f.send(ctx, e.Request, result.Attempt)
	result.Status = status
	if err != nil {
		result.Error = err.Error()
	}
	f.last = result
	if ctx.Err() == nil || err == nil {
		f.Report(result)
	}
	return result.isDelivered()
}

func (f *Forwarder) send(ctx context.Context, signed *client.SignedRequest, attempt int) (status int, err error) {
	if signed == nil {
		return 0, errors.New("the API gave no signed request")
	}
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, f.URL, bytes.NewReader(signed.Body))
	if err != nil {
		return 0, err
	}
	for name, value := range signed.Headers {
		request.Header.Set(name, value)
	}
	request.Header.Set("User-Agent", "Ledgerhook")
	request.Header.Set("X-Ledgerhook-Attempt", strconv.Itoa(attempt))
	response, err := f.http.Do(request)
	if failure, ok := errors.AsType[*url.Error](err); ok {
		return 0, failure.Err // the rest of the message is the URL, which may have a token
	} else if err != nil {
		return 0, err
	}
	defer response.Body.Close()
	_, _ = io.Copy(io.Discard, io.LimitReader(response.Body, 64<<10)) // it is read only so that the connection can be used again
	return response.StatusCode, nil
}
