package delivery

import (
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/ledgerhook/ledgerhook/internal/endpoint"
	"github.com/ledgerhook/ledgerhook/internal/eventlog"
	"github.com/ledgerhook/ledgerhook/pkg/signature"
)

// A Target is how to send to an endpoint. The engine does not change it.
type Target struct {
	URL *url.URL
	// Header holds the custom headers. The engine's own take precedence.
	Header http.Header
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
	// the values of Header, and the URL's password and tokens.
	Secrets []string
}

// redactor returns what replaces the target's secrets in a text.
func (t *Target) redactor() *strings.Replacer {
	// Replacing something as short as "1" or "v2" would garble every response.
	const shortest = 6
	secrets := slices.Clone(t.Secrets)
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
			pairs = append(pairs, secret, "[redacted]")
		}
	}
	return strings.NewReplacer(pairs...)
}
