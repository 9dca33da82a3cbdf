package delivery

import (
	"context"
	"fmt"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strconv"

	"github.com/ledgerhook/ledgerhook/internal/delivery/attempt"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/endpoint"
	"github.com/ledgerhook/ledgerhook/internal/events/eventlog"
	"github.com/ledgerhook/ledgerhook/pkg/signature"
)

// A HeaderBasis says how much is known of a header of a past request.
type HeaderBasis string

// The bases of a header.
const (
	// HeaderRecorded means that the value is in the attempt's record, and so is what was sent.
	HeaderRecorded HeaderBasis = "recorded"
	// HeaderReconstructed means that the value comes from the endpoint's current settings, which may have changed since.
	HeaderReconstructed HeaderBasis = "reconstructed"
	// HeaderHidden marks a header whose value may be a credential, and HeaderNotKept one that was made for that request
	// alone. Neither has a value, and both are named by the current settings.
	HeaderHidden  HeaderBasis = "hidden"
	HeaderNotKept HeaderBasis = "not kept"
)

// A RequestHeader is one header of a past request.
type RequestHeader struct {
	Name, Value string
	Basis       HeaderBasis
}

// A Reconstruction gives the headers of the past requests of one delivery. The attempt log does not store them, because
// they would be most of each record. It decrypts nothing, so it cannot show a secret.
//
// It lacks the trace context, and those headers of the global webhook that only its own process knows.
type Reconstruction struct {
	// common are the headers that do not depend on the attempt, by name.
	common map[string]RequestHeader
}

// Reconstruct prepares the headers of an event's requests to an endpoint. body and bodyHeader are what Endpoint.Render
// has made of the event.
func Reconstruct(e *endpoint.Endpoint, webhookID string, body []byte, bodyHeader http.Header) (*Reconstruction, error) {
	r := &Reconstruction{common: map[string]RequestHeader{}}
	add := func(name, value string, basis HeaderBasis) {
		name = http.CanonicalHeaderKey(name)
		r.common[name] = RequestHeader{Name: name, Value: value, Basis: basis}
	}
	address, _ := e.Describe()
	to, err := url.Parse(address)
	if err == nil && to.Host != "" {
		add("Host", to.Host, HeaderReconstructed)
	}
	if e.Auth.OAuth2 != nil || (err == nil && to.User != nil) {
		add("Authorization", "", HeaderHidden)
	}
	scheme := signature.Blnk // as every hook is signed
	switch {
	case e.Webhook != nil:
		scheme = e.Webhook.Format.Scheme()
		for _, name := range e.Webhook.HeaderNames {
			add(name, "", HeaderHidden)
		}
	case e.Global != nil:
		scheme = e.Global.Format.Scheme()
	}
	add("Content-Length", strconv.Itoa(len(body)), HeaderReconstructed)
	for name := range bodyHeader {
		add(name, bodyHeader.Get(name), HeaderReconstructed)
	}

	// Signing with a key of no value shows which headers the scheme sets.
	signer, err := signature.NewSigner(scheme, "AAAA")
	if err != nil {
		return nil, fmt.Errorf("find the signature's headers: %w", err)
	}
	signed := http.Header{"Webhook-Id": {webhookID}}
	signer.Sign(signed, nil, e.Created)
	for name := range signed {
		if signed.Get(name) == webhookID {
			add(name, webhookID, HeaderReconstructed)
		} else {
			add(name, "", HeaderNotKept)
		}
	}
	return r, nil
}

// Headers returns the headers of the record's request, sorted by name. It returns nil if no request was made.
func (r *Reconstruction) Headers(record *attempt.Record) []RequestHeader {
	if record.Number == 0 || record.Cause == attempt.Ack || record.State == attempt.Filtered {
		return nil
	}
	entry := &eventlog.Entry{Sequence: record.Sequence, Tenant: record.Tenant, WebhookID: record.WebhookID}
	own := requestHeader(context.Background(), &Target{}, entry, plan{number: record.Number, cause: record.Cause, replay: record.Replay})
	headers := maps.Clone(r.common)
	for name := range own {
		header := RequestHeader{Name: name, Value: own.Get(name), Basis: HeaderRecorded}
		// These two are defaults, which a custom header or the format may replace.
		if name == "User-Agent" || name == "Content-Type" {
			if _, isReplaced := headers[name]; isReplaced {
				continue
			}
			header.Basis = HeaderReconstructed
		}
		headers[name] = header
	}
	sorted := make([]RequestHeader, 0, len(headers))
	for _, name := range slices.Sorted(maps.Keys(headers)) {
		sorted = append(sorted, headers[name])
	}
	return sorted
}
