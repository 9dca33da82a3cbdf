// Package receiver is a webhook receiver for trying Ledgerhook out: it verifies
// each request, and reports it.
package receiver

import (
	"cmp"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"time"

	"github.com/ledgerhook/ledgerhook/internal/delivery/format"
	"github.com/ledgerhook/ledgerhook/internal/platform/rawjson"
	"github.com/ledgerhook/ledgerhook/internal/tools/terminal"
	"github.com/ledgerhook/ledgerhook/pkg/signature"
)

// A Delivery describes one request, whether its signature was verified, and the status of the response.
type Delivery struct {
	Time     time.Time `json:"time"`
	Path     string    `json:"path"`
	ID       string    `json:"webhook_id"`
	Sequence uint64    `json:"sequence"`
	Tenant   string    `json:"tenant"`
	Attempt  uint64    `json:"attempt"`
	Type     string    `json:"event"`
	Verified bool      `json:"verified"`
	// Problem says why it was not verified.
	Problem string `json:"problem,omitempty"`
	Status  int    `json:"status"`
	Body    string `json:"body"`
}

// String is one line that is safe to print, without the body.
func (d Delivery) String() string {
	verdict := "signature verified"
	if !d.Verified {
		verdict = "NOT VERIFIED: " + d.Problem
	}
	return terminal.Clean(fmt.Sprintf("%s  %-8s #%-3d %-22s tenant %s  attempt %d  %s  -> %d",
		d.Time.Format(time.TimeOnly), d.Path, d.Sequence, cmp.Or(d.Type, "?"), cmp.Or(d.Tenant, "?"), d.Attempt, verdict, d.Status))
}

// A Receiver is an http.Handler. It may call its functions concurrently.
type Receiver struct {
	// Secret returns the secret for a request's path.
	Secret func(path string) (string, error)
	// Status chooses the response status for a verified request. A request that is not verified gets 401.
	Status func(Delivery) int
	// Report is called for every POST request, before the response is sent.
	Report func(Delivery)
}

func (rc *Receiver) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if r.Method != http.MethodPost {
		w.Header().Set("Allow", http.MethodPost)
		http.Error(w, "this is a webhook receiver; it takes POST", http.StatusMethodNotAllowed)
		return
	}
	body, err := io.ReadAll(http.MaxBytesReader(w, r.Body, signature.MaxBody))
	if err == nil {
		err = rc.verify(r, body)
	}
	d := Delivery{
		Time:     time.Now(),
		Path:     r.URL.Path,
		ID:       r.Header.Get("Webhook-Id"),
		Sequence: number(r.Header.Get("X-Ledgerhook-Sequence")),
		Tenant:   r.Header.Get("X-Ledgerhook-Tenant"),
		Attempt:  number(r.Header.Get("X-Ledgerhook-Attempt")),
		Type:     cmp.Or(r.Header.Get(format.TypeHeader), typeOf(body)),
		Verified: err == nil,
		Status:   http.StatusUnauthorized,
		Body:     string(body),
	}
	if err != nil {
		d.Problem = err.Error()
	} else {
		d.Status = rc.Status(d)
	}
	rc.Report(d)
	if !d.Verified {
		http.Error(w, "the signature could not be verified", d.Status)
		return
	}
	w.WriteHeader(d.Status)
}

func (rc *Receiver) verify(r *http.Request, body []byte) error {
	secret, err := rc.Secret(r.URL.Path)
	if err != nil {
		return err
	}
	verifier, err := signature.NewVerifier(schemeOf(r.Header), secret)
	if err != nil {
		return err
	}
	return verifier.Verify(r.Header, body)
}

// number parses a header's value, and returns 0 if the header is missing or is not a number.
func number(header string) uint64 {
	n, _ := strconv.ParseUint(header, 10, 64)
	return n
}

func schemeOf(header http.Header) signature.Scheme {
	switch {
	case header.Get("Webhook-Signature") != "" || header.Get("Svix-Signature") != "":
		return signature.Standard
	case header.Get("X-Webhook-Signature") != "":
		return signature.Bluvo
	default:
		return signature.Blnk
	}
}

// typeOf finds the type in a body of any format that has it there.
func typeOf(body []byte) string {
	if rawjson.Valid(body) {
		for _, name := range []string{"webhook_event", "event", "type"} {
			if text, ok := rawjson.Text(rawjson.Field(body, name)); ok {
				return text
			}
		}
	}
	return ""
}
