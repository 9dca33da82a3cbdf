package outbound

import (
	"context"
	"errors"
	"sync"
	"time"

	"golang.org/x/oauth2"
)

const (
	// maxTokens bounds the tokens that a Client keeps, and maxTokenIdle is how long it keeps one that is not used.
	maxTokens    = 10_000
	maxTokenIdle = 24 * time.Hour
	// maxTokenWait bounds a fetch, which also ends with the timeout of the attempt that began it.
	maxTokenWait = 30 * time.Second
	// renewAhead is how long before it expires a token is replaced, so that it does not expire on its way.
	renewAhead = 30 * time.Second
	// assumedLifetime is for a token that came without expires_in.
	assumedLifetime = time.Hour
)

// A token is an access token. Tokens are compared by pointer, because a server may issue the same value again.
type token struct {
	value            string
	renewAt, expires time.Time
}

func newToken(fetched *oauth2.Token, now time.Time) *token {
	lifetime := assumedLifetime
	if fetched.Expiry.After(now) {
		lifetime = fetched.Expiry.Sub(now)
	}
	return &token{value: fetched.AccessToken, renewAt: now.Add(lifetime - min(renewAhead, lifetime/2)), expires: now.Add(lifetime)}
}

// A tokenSource has the current token of one grant. It is safe for concurrent use.
type tokenSource struct {
	mu      sync.Mutex
	current *token
	// fetching is set while a request to the token URL is in flight.
	fetching *tokenFetch
	// style is how the token URL last accepted the client's secret. Only the one fetch in flight uses it.
	style oauth2.AuthStyle
}

// A fetchFunc asks the token URL for a token, and may change style.
type fetchFunc func(style *oauth2.AuthStyle, timeout time.Duration) (*oauth2.Token, error)

// A tokenFetch is one fetch, whose result all the requests that waited for it share.
type tokenFetch struct {
	done  chan struct{}
	token *token
	err   error
}

// get returns a token other than refused, which is nil unless a receiver has responded 401 to it.
// Concurrent calls share one call of fetch. A failure is not cached, so the next attempt asks again.
// ctx must have a deadline.
func (s *tokenSource) get(ctx context.Context, refused *token, fetch fetchFunc) (*token, error) {
	s.mu.Lock()
	if s.current == refused {
		s.current = nil
	}
	current, f := s.current, s.fetching
	if current != nil && (time.Now().Before(current.renewAt) || (f != nil && time.Now().Before(current.expires))) {
		s.mu.Unlock()
		return current, nil
	}
	if f == nil {
		f = &tokenFetch{done: make(chan struct{}), err: errors.New("the request for it was interrupted")}
		s.fetching = f
		s.mu.Unlock()
		deadline, _ := ctx.Deadline()
		timeout := min(time.Until(deadline), maxTokenWait)
		if current != nil && time.Now().Before(current.expires) {
			timeout /= 2 // if the renewal hangs, there is still time to send with the current token
		}
		s.run(f, fetch, timeout)
	} else {
		s.mu.Unlock()
		select {
		case <-f.done:
		case <-ctx.Done():
			return nil, errors.New("the token URL did not respond in time")
		}
	}
	if f.err != nil && current != nil && time.Now().Before(current.expires) {
		return current, nil
	}
	return f.token, f.err
}

func (s *tokenSource) run(f *tokenFetch, fetch fetchFunc, timeout time.Duration) {
	defer func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		if f.err == nil {
			s.current = f.token
		}
		s.fetching = nil
		close(f.done)
	}()
	began := time.Now()
	fetched, err := fetch(&s.style, timeout)
	if err == nil {
		f.token = newToken(fetched, began)
	}
	f.err = err
}
