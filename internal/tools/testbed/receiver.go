package testbed

import (
	"context"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

// A Request is one that a Receiver got.
type Request struct {
	At     time.Time
	Path   string
	Header http.Header
	Body   string
	// Done is closed if the sender hangs up, or the receiver stops.
	Done <-chan struct{}
}

// ID is the webhook-id.
func (r Request) ID() string { return r.Header.Get("Webhook-Id") }

// Attempt is the attempt's number.
func (r Request) Attempt() int {
	n, _ := strconv.Atoi(r.Header.Get("X-Ledgerhook-Attempt"))
	return n
}

// Sequence is the event's place in the log.
func (r Request) Sequence() uint64 {
	n, _ := strconv.ParseUint(r.Header.Get("X-Ledgerhook-Sequence"), 10, 64)
	return n
}

// Has reports whether the body contains the text.
func (r Request) Has(text string) bool { return strings.Contains(r.Body, text) }

// Event returns the type and the data of a body in Blnk's format.
func (r Request) Event() (eventType, data string) {
	var body struct {
		Event string          `json:"event"`
		Data  json.RawMessage `json:"data"`
	}
	_ = json.Unmarshal([]byte(r.Body), &body) // a test compares the results
	return body.Event, string(body.Data)
}

// SignedByBlnk checks the signature without the product's code.
func (r Request) SignedByBlnk(secret string) bool {
	return r.Header.Get("X-Blnk-Signature") == BlnkSignature(secret, r.Header.Get("X-Blnk-Timestamp"), r.Body)
}

// BlnkSignature signs as Blnk does, without the product's code.
func BlnkSignature(secret, timestamp, body string) string {
	mac := hmac.New(sha256.New, []byte(secret))
	mac.Write([]byte(timestamp + "." + body))
	return hex.EncodeToString(mac.Sum(nil))
}

// A Responder writes the response to a request. Writing nothing is 200.
type Responder func(http.ResponseWriter, Request)

// Status returns a Responder that always responds with the given status code.
func Status(code int) Responder {
	return func(w http.ResponseWriter, _ Request) { w.WriteHeader(code) }
}

// A Receiver records requests. It can be stopped and started on the same address.
type Receiver struct {
	URL string

	tb     testing.TB
	server *http.Server

	mu        sync.Mutex
	responder Responder
	requests  []Request
}

// NewReceiver returns a running Receiver. With a nil responder, it responds with 200.
func NewReceiver(tb testing.TB, responder Responder) *Receiver {
	tb.Helper()
	r := &Receiver{tb: tb, URL: "http://" + Address(tb), responder: responder}
	r.Start()
	tb.Cleanup(r.Stop)
	return r
}

// Start listens.
func (r *Receiver) Start() {
	r.tb.Helper()
	address := strings.TrimPrefix(r.URL, "http://")
	awaitRelease(r.tb, portOf(address))
	listener, err := new(net.ListenConfig).Listen(context.Background(), "tcp", address)
	require.NoError(r.tb, err)
	server := &http.Server{Handler: r, ReadHeaderTimeout: Timeout}
	r.server = server
	go server.Serve(listener) //nolint:errcheck // it ends with Stop
}

// Stop closes every connection, and refuses new ones.
func (r *Receiver) Stop() { _ = r.server.Close() }

// SetResponder changes how the Receiver responds to later requests.
func (r *Receiver) SetResponder(responder Responder) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.responder = responder
}

func (r *Receiver) ServeHTTP(w http.ResponseWriter, req *http.Request) {
	body, err := io.ReadAll(req.Body)
	if err != nil {
		return
	}
	r.mu.Lock()
	got := Request{At: time.Now(), Path: req.URL.Path, Header: req.Header, Body: string(body), Done: req.Context().Done()}
	r.requests = append(r.requests, got)
	responder := r.responder
	r.mu.Unlock()
	if responder != nil {
		responder(w, got)
	}
}

// Requests returns what has come so far, in order.
func (r *Receiver) Requests() []Request {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.Clone(r.requests)
}

// Count is how many requests have come.
func (r *Receiver) Count() int {
	r.mu.Lock()
	defer r.mu.Unlock()
	return len(r.requests)
}

// Wait returns the requests once there are at least n.
func (r *Receiver) Wait(n int) []Request {
	r.tb.Helper()
	Eventually(r.tb, fmt.Sprint(n, " requests"), func() bool { return r.Count() >= n })
	return r.Requests()
}

// With returns the requests so far whose body contains the text.
func (r *Receiver) With(text string) (found []Request) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, got := range r.requests {
		if got.Has(text) {
			found = append(found, got)
		}
	}
	return found
}

// WaitFor returns the first request whose body contains the text.
func (r *Receiver) WaitFor(text string) Request {
	r.tb.Helper()
	Eventually(r.tb, "a request with "+text, func() bool { return len(r.With(text)) > 0 })
	return r.With(text)[0]
}

// ByID groups the requests so far by their webhook-id.
func (r *Receiver) ByID() map[string][]Request {
	byID := map[string][]Request{}
	for _, got := range r.Requests() {
		byID[got.ID()] = append(byID[got.ID()], got)
	}
	return byID
}
