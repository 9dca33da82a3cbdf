package delivery

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"github.com/ledgerhook/ledgerhook/internal/delivery/ordering"
	"github.com/ledgerhook/ledgerhook/internal/delivery/outbound"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/endpoint"
	"github.com/ledgerhook/ledgerhook/internal/events/eventlog"
	"github.com/ledgerhook/ledgerhook/pkg/signature"
)

// A Target is how to send to an endpoint. The engine does not change it.
type Target struct {
	URL *url.URL
	// Header holds the custom headers. The engine's own take precedence.
	Header http.Header
	// Credentials are the client certificate, the private CA and the OAuth2 client. They are nil if there are none.
	Credentials *outbound.Credentials
	// Render returns the body, and sets the headers that go with it.
	Render   func(*eventlog.Entry, http.Header) []byte
	Signer   *signature.Signer
	Timeout  time.Duration
	Schedule endpoint.Schedule
	// RateLimit is in requests a second, across all replicas. 0 is none.
	RateLimit float64
	// Until, unless it is zero, is when the Target must be made anew.
	Until time.Time
	// Secrets are kept out of the records, should a receiver echo one. So are
	// the values of Header, the URL's password and tokens, and the secrets of Credentials.
	Secrets []string
}

// resolved is a Target with the version of the endpoint that it was made from.
type resolved struct {
	*Target
	endpoint *endpoint.Endpoint
	redact   *strings.Replacer
}

func newResolved(stored *endpoint.Endpoint, resolve func(*endpoint.Endpoint) (*Target, error)) (r *resolved, err error) {
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("an internal error in reading the endpoint's settings: %v", cause)
		}
	}()
	target, err := resolve(stored)
	if err != nil {
		return nil, err
	}
	return &resolved{Target: target, endpoint: stored, redact: target.redactor()}, nil
}

var errNotSendable = errors.New("the endpoint has been paused, disabled or deleted, or its order or mode has changed")

// targets gives one sender the current Target of its endpoint. It is safe for concurrent use.
type targets struct {
	storage *storage
	resolve func(*endpoint.Endpoint) (*Target, error)
	log     *slog.Logger
	id      string
	// order is the one that the sender was started for.
	order ordering.Order

	// latest is nil until current has succeeded once.
	latest   atomic.Pointer[resolved]
	warnings rate.Sometimes
}

// accepts reports whether the sender may go on with this version of its endpoint, which is nil if it was deleted.
func (t *targets) accepts(stored *endpoint.Endpoint) bool {
	return stored != nil && stored.IsSentTo() && stored.Order().Equal(t.order)
}

// current returns the endpoint as it was at most endpoint.Lease ago, or errNotSendable.
// It waits while NATS is away, because an attempt could not be recorded then either.
func (t *targets) current(ctx context.Context) (*resolved, error) {
	snapshot, err := t.storage.readRegistry(ctx, endpoint.Lease)
	if err != nil {
		return nil, err
	}
	stored, cached := snapshot.Records[t.id], t.latest.Load()
	if cached != nil && cached.endpoint == stored && (cached.Until.IsZero() || time.Now().Before(cached.Until)) {
		return cached, nil
	}
	if !t.accepts(stored) {
		return nil, errNotSendable
	}
	fresh, err := newResolved(stored, t.resolve)
	if err != nil {
		t.warnings.Do(func() { t.log.Error("cannot send to the endpoint; its events are held", "error", err) })
		return nil, err
	}
	t.latest.Store(fresh)
	return fresh, nil
}

// redactor returns what replaces the target's secrets in a text.
func (t *Target) redactor() *strings.Replacer {
	// Replacing something as short as "1" or "v2" would garble every response.
	const shortest = 6
	secrets := slices.Concat(t.Secrets, t.Credentials.Secrets())
	if password, ok := t.URL.User.Password(); ok {
		basic := http.Request{Header: http.Header{}}
		basic.SetBasicAuth(t.URL.User.Username(), password)
		secrets = append(secrets, password, strings.TrimPrefix(basic.Header.Get("Authorization"), "Basic "))
	}
	// A long part of the path or the query may be a token.
	for _, part := range strings.FieldsFunc(t.URL.RequestURI(), func(r rune) bool { return strings.ContainsRune("/?&=", r) }) {
		if len(part) >= 16 {
			secrets = append(secrets, part)
		}
	}
	for _, values := range t.Header {
		for _, value := range values {
			// The token of "Bearer token" may come back on its own.
			secrets = append(secrets, value, value[strings.LastIndexByte(value, ' ')+1:])
		}
	}
	slices.SortFunc(secrets, func(a, b string) int { return len(b) - len(a) })
	var pairs []string
	for _, secret := range secrets {
		if len(secret) >= shortest {
			pairs = append(pairs, secret, redacted)
		}
	}
	return strings.NewReplacer(pairs...)
}
