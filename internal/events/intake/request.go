package intake

import (
	"bytes"
	"cmp"
	"net/http"
	"strings"

	"github.com/ledgerhook/ledgerhook/internal/platform/field"
	"github.com/ledgerhook/ledgerhook/internal/platform/textfile"
	"github.com/ledgerhook/ledgerhook/pkg/event"
)

// Request reads the events of an HTTP request: a CloudEvent in binary mode, what Event takes, or what Batch takes.
// Its error is an *event.FieldError.
func Request(header http.Header, body []byte) (events []event.Event, batch bool, err error) {
	body, err = textfile.Decode(body)
	if err != nil {
		return nil, false, field.Invalid("body", "%w", err)
	}
	var e event.Event
	body = bytes.TrimSpace(body)
	switch {
	case event.IsBinary(header):
		e, err = event.ParseMessage(header, body)
	case hasSomeAttributes(header):
		// A whole CloudEvent in the body needs no headers. Anything else was meant as the data of binary mode.
		e, err = event.Parse(body)
		if err != nil {
			err = field.Invalid("ce-specversion", "is required with the other ce- headers")
		}
	case bytes.HasPrefix(body, []byte("[")):
		events, err = Batch(body)
		return events, true, err
	default:
		e, err = Event(body)
	}
	return []event.Event{e}, false, err
}

func hasSomeAttributes(header http.Header) bool {
	return cmp.Or(header.Get("Ce-Type"), header.Get("Ce-Id"), header.Get("Ce-Source")) != "" &&
		!strings.HasPrefix(strings.ToLower(header.Get("Content-Type")), "application/cloudevents")
}
