package deploy_test

import (
	"cmp"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/base64"
	"encoding/hex"
	"encoding/json"
	"io"
	"net"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/stretchr/testify/require"
)

// The receivers' paths.
const (
	global  = "/global"
	hook    = "/hook"
	tenant  = "/tenant"
	ordered = "/ordered"
	keyed   = "/keyed"
)

// How the receivers behave.
const (
	well      = "are well"
	hanging   = "hang"
	resetting = "reset"
	erring    = "return errors"
)

// A receipt is a request that was answered 200.
type receipt struct {
	path, id, event, data string
	signed                bool
	sequence              uint64
}

type receivers struct {
	mu        sync.Mutex
	secrets   map[string]string
	behaviour string
	requests  int
	receipts  []receipt
}

func startReceivers(c *cluster) *receivers {
	shared := c.secretValue("ledgerhook-signing", "secret")
	r := &receivers{behaviour: well, secrets: map[string]string{global: shared, hook: shared}}
	listener, err := new(net.ListenConfig).Listen(c.t.Context(), "tcp", c.receiverAt)
	require.NoError(c.t, err)
	server := &http.Server{Handler: r, ReadHeaderTimeout: time.Minute}
	go server.Serve(listener) //nolint:errcheck // it ends with Close
	c.t.Cleanup(func() { server.Close() })
	return r
}

func (r *receivers) behave(behaviour string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.behaviour = behaviour
}

// since returns the receipts from the nth on.
func (r *receivers) since(n int) []receipt {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.Clone(r.receipts[n:])
}

func (r *receivers) state() (behaviour string, receipts int) {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.behaviour, len(r.receipts)
}

func (r *receivers) ServeHTTP(w http.ResponseWriter, request *http.Request) {
	body, err := io.ReadAll(request.Body)
	behaviour, _ := r.state()
	for now := behaviour; now == hanging && request.Context().Err() == nil; now, _ = r.state() {
		time.Sleep(50 * time.Millisecond)
	}
	if err != nil || behaviour == hanging || behaviour == resetting {
		if conn, _, err := http.NewResponseController(w).Hijack(); err == nil {
			_ = conn.(*net.TCPConn).SetLinger(0)
			conn.Close()
		}
		return
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.requests++; behaviour == erring {
		w.WriteHeader([]int{500, 502, 503, 429, 400}[r.requests%5])
		return
	}
	var envelope struct {
		Event, Type string
		Data        json.RawMessage
	}
	_ = json.Unmarshal(body, &envelope) // the checker finds data that is missing
	path := request.URL.Path
	sequence, _ := strconv.ParseUint(request.Header.Get("X-Ledgerhook-Sequence"), 10, 64) // 0 would fail the check of the order
	r.receipts = append(r.receipts, receipt{
		path: path, id: request.Header.Get("Webhook-Id"), event: cmp.Or(envelope.Event, envelope.Type), data: string(envelope.Data),
		sequence: sequence, signed: signed(r.secrets[path], request.Header, body),
	})
}

func signed(secret string, header http.Header, body []byte) bool {
	sign := func(key []byte, prefix string) []byte {
		mac := hmac.New(sha256.New, key)
		mac.Write(append([]byte(prefix), body...))
		return mac.Sum(nil)
	}
	encoded, standard := strings.CutPrefix(secret, "whsec_")
	if !standard {
		return header.Get("X-Blnk-Signature") == hex.EncodeToString(sign([]byte(secret), header.Get("X-Blnk-Timestamp")+"."))
	}
	key, _ := base64.StdEncoding.DecodeString(encoded)
	sum := sign(key, header.Get("Webhook-Id")+"."+header.Get("Webhook-Timestamp")+".")
	return header.Get("Webhook-Signature") == "v1,"+base64.StdEncoding.EncodeToString(sum)
}
