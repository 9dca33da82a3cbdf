package signature

import (
	"bytes"
	"crypto/hmac"
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"
)

const (
	// Tolerance is how far a request's timestamp may be from the receiver's
	// clock, either way.
	Tolerance = 5 * time.Minute
	// MaxBody is the most that Middleware reads. No delivery is larger.
	MaxBody = 4 << 20
)

// The reasons for which Verify refuses a request.
var (
	ErrMissing  = errors.New("the request is not signed")
	ErrMismatch = errors.New("the signature does not match the body and the secret")
	ErrStale    = errors.New("the timestamp is more than 5 minutes from this clock")
)

// A Verifier checks the signatures of requests. It is safe for concurrent use.
type Verifier struct{ ring keyring }

// NewVerifier returns a Verifier that accepts a signature by any of the
// secrets, so that a secret can be changed without refusing a delivery.
func NewVerifier(scheme Scheme, secrets ...string) (*Verifier, error) {
	ring, err := newKeyring(scheme, secrets)
	if err != nil {
		return nil, err
	}
	return &Verifier{ring: ring}, nil
}

// Verify returns nil if the headers sign body and are recent. Otherwise its
// error wraps ErrMissing, ErrMismatch or ErrStale.
func (v *Verifier) Verify(header http.Header, body []byte) error {
	return v.VerifyAt(header, body, time.Now())
}

// VerifyAt is Verify for a request that arrived at another time.
func (v *Verifier) VerifyAt(header http.Header, body []byte, arrived time.Time) error {
	ring := &v.ring
	i := slices.IndexFunc(ring.names, func(names headerNames) bool { return header.Get(names.signature) != "" })
	names := ring.names[max(i, 0)]
	timestamp := header.Get(names.timestamp)
	if i < 0 || timestamp == "" {
		return fmt.Errorf("%w: it needs %s and %s", ErrMissing, names.timestamp, names.signature)
	}
	if !v.matches(header.Get(names.signature), header.Get(names.id), timestamp, body) {
		return ErrMismatch
	}
	sent, err := strconv.ParseInt(timestamp, 10, 64)
	if err != nil || sent < ring.stamp(arrived.Add(-Tolerance)) || sent > ring.stamp(arrived.Add(Tolerance)) {
		return ErrStale
	}
	return nil
}

func (v *Verifier) matches(signatures, id, timestamp string, body []byte) bool {
	for _, key := range v.ring.keys {
		want := v.ring.sum(key, id, timestamp, body)
		for claimed := range strings.FieldsSeq(signatures) {
			encoded, known := strings.CutPrefix(claimed, v.ring.version)
			if sum, err := v.ring.decode(encoded); known && err == nil && hmac.Equal(sum, want) {
				return true
			}
		}
	}
	return slices.ContainsFunc(v.ring.pairs, func(pair keyPair) bool { return pair.matches(signatures, id, timestamp, body) })
}

// Middleware passes verified requests to next, with the body ready to read. To any other request it responds with
// the reason, and the status 401, or 413 if the body is larger than MaxBody, or 400 if the body cannot be read.
func (v *Verifier) Middleware(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		body, err := io.ReadAll(http.MaxBytesReader(w, r.Body, MaxBody))
		if err != nil {
			status := http.StatusBadRequest
			if errors.As(err, new(*http.MaxBytesError)) {
				status = http.StatusRequestEntityTooLarge
			}
			http.Error(w, err.Error(), status)
			return
		}
		if err := v.Verify(r.Header, body); err != nil {
			http.Error(w, err.Error(), http.StatusUnauthorized)
			return
		}
		r.Body = io.NopCloser(bytes.NewReader(body))
		next.ServeHTTP(w, r)
	})
}
