// Package outbound makes the HTTP requests that go to endpoints.
//
// A request has a timeout, follows no redirect and reads a bounded response. No error of this package contains a
// URL's password, path or query.
package outbound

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
	"strings"
	"time"
)

const (
	// MaxResponse is the most bytes of a response body that are read.
	MaxResponse = 64 << 10
	// MaxRetryAfter is the longest that a receiver can put off its next attempt.
	MaxRetryAfter = 24 * time.Hour
)

// A Response is the outcome of a request.
type Response struct {
	// Status is 0 if there was no response, and Err then says why.
	Status int
	Err    error
	// Body is as much as arrived in time, up to MaxResponse. Cut is set if there was more.
	Body []byte
	Cut  bool
	// Encoded is set if the receiver compressed Body, although the request did not ask for compression.
	Encoded bool
	// RetryAfter is 0 if the receiver asked for no delay.
	RetryAfter time.Duration
}

// Success reports whether the status is 2xx.
func (r Response) Success() bool { return r.Status/100 == 2 }

// Unavailable reports whether the response shows a problem with the endpoint as a whole, rather than with the one
// event.
func (r Response) Unavailable() bool {
	switch r.Status {
	case 0, http.StatusTooManyRequests, http.StatusBadGateway, http.StatusServiceUnavailable, http.StatusGatewayTimeout:
		return true
	default:
		return false
	}
}

// Post sends one request. The request takes ownership of header, and may modify it.
func (c *Client) Post(ctx context.Context, to *url.URL, header http.Header, body []byte, timeout time.Duration) Response {
	began := time.Now()
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	newBody := func() (io.ReadCloser, error) { return io.NopCloser(bytes.NewReader(body)), nil }
	request := (&http.Request{
		Method: http.MethodPost, URL: to, Header: header, ContentLength: int64(len(body)), GetBody: newBody,
	}).WithContext(ctx)
	request.Body, _ = newBody()
	if to.User != nil && header.Get("Authorization") == "" {
		password, _ := to.User.Password()
		request.SetBasicAuth(to.User.Username(), password)
	}

	response, err := c.roundTrip(request)
	if err != nil {
		if errors.Is(ctx.Err(), context.DeadlineExceeded) {
			err = fmt.Errorf("no answer within %s", min(timeout, time.Since(began).Round(time.Millisecond)))
		}
		if refused, ok := errors.AsType[*refusedError](err); ok {
			err = refused
		}
		return Response{Err: err}
	}
	defer response.Body.Close()

	result := Response{Status: response.StatusCode}
	if response.ContentLength != 0 && response.StatusCode != http.StatusSwitchingProtocols {
		// The status has decided the attempt, so a body that breaks off changes nothing.
		result.Body, err = io.ReadAll(io.LimitReader(response.Body, MaxResponse))
		result.Cut = err != nil || len(result.Body) == MaxResponse
		result.Encoded = len(result.Body) > 0 && !strings.EqualFold(cmp.Or(response.Header.Get("Content-Encoding"), "identity"), "identity")
	}
	if !result.Success() {
		result.RetryAfter = retryAfter(response.Header, time.Now())
	}
	return result
}

// retryAfter reads Retry-After, as seconds or as a date.
func retryAfter(header http.Header, now time.Time) time.Duration {
	text := header.Get("Retry-After")
	// ParseUint gives the largest number for one that is out of range.
	if seconds, err := strconv.ParseUint(text, 10, 31); err == nil || errors.Is(err, strconv.ErrRange) {
		return min(time.Duration(seconds)*time.Second, MaxRetryAfter)
	}
	date, err := http.ParseTime(text)
	if err != nil {
		return 0
	}
	return min(max(date.Sub(now), 0), MaxRetryAfter)
}
