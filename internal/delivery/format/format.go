// Package format serializes the body of a delivery. An event's data keeps its key order and the value of every
// number, and the same event always gives the same body.
package format

import (
	"fmt"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/ledgerhook/ledgerhook/internal/events/eventlog"
	"github.com/ledgerhook/ledgerhook/internal/platform/rawjson"
	"github.com/ledgerhook/ledgerhook/pkg/event"
	"github.com/ledgerhook/ledgerhook/pkg/signature"
)

// A Format is a shape of body, with the signature that goes with it.
type Format string

// The formats.
const (
	Standard    Format = "standard"
	Blnk        Format = "blnk"
	BlindPay    Format = "blindpay"
	CloudEvents Format = "cloudevents"
	Bluvo       Format = "bluvo"
	Raw         Format = "raw"
	Slack       Format = "slack"
)

// TypeHeader carries the event's type in the formats Raw and Slack, whose bodies have no field for it.
const TypeHeader = "X-Ledgerhook-Event"

// Names lists the formats.
func Names() []string {
	return []string{string(Standard), string(Blnk), string(BlindPay), string(CloudEvents), string(Bluvo), string(Raw), string(Slack)}
}

// EnvDecode reads a format's name.
func (f *Format) EnvDecode(text string) error {
	name := strings.ToLower(strings.TrimSpace(text))
	if !slices.Contains(Names(), name) {
		return fmt.Errorf("%.40q is not one of %s", text, strings.Join(Names(), ", "))
	}
	*f = Format(name)
	return nil
}

// Scheme returns the way in which the format is signed.
func (f Format) Scheme() signature.Scheme {
	switch f {
	case Blnk:
		return signature.Blnk
	case Bluvo:
		return signature.Bluvo
	default:
		return signature.Standard
	}
}

// Render serializes the entry, and sets the headers that belong to the format.
// The caller must not change the body.
func (f Format) Render(entry *eventlog.Entry, header http.Header) []byte {
	if f != Blnk {
		return f.render(entry, header)
	}
	body := entry.BlnkBody.Load()
	if body == nil {
		body = new(f.render(entry, header))
		entry.BlnkBody.Store(body)
	}
	return *body
}

func (f Format) render(entry *eventlog.Entry, header http.Header) []byte {
	e := entry.Event
	body := make([]byte, 0, len(e.Data)+len(e.Type)+128)
	// A valid event type has no characters that need escaping in JSON.
	start := func(name string) { body = append(append(append(body, name...), e.Type...), '"') }
	switch f {
	case Blnk:
		start(`{"event":"`)
		body = appendStringified(append(body, `,"data":`...), e.Data)
	case BlindPay:
		start(`{"webhook_event":"`)
		body = appendFields(body, e.Data)
	case Bluvo:
		start(`{"event":"`)
		body = rawjson.AppendString(append(body, `,"eventId":`...), e.ID)
		body = entry.Time().UTC().AppendFormat(append(body, `,"timestamp":"`...), "2006-01-02T15:04:05.000Z")
		body = appendCompact(append(body, `","data":`...), e.Data)
	case Raw:
		header[TypeHeader] = []string{e.Type}
		return appendCompact(body, e.Data)
	case Slack:
		header[TypeHeader] = []string{e.Type}
		return appendSlack(body, entry)
	case CloudEvents:
		header["Content-Type"] = []string{event.ContentType}
		return e.AppendConforming(body)
	default:
		start(`{"type":"`)
		body = entry.Time().UTC().AppendFormat(append(body, `,"timestamp":"`...), time.RFC3339Nano)
		body = appendCompact(append(body, `","data":`...), e.Data)
	}
	return append(body, '}')
}

// appendFields appends the members of data. If data is not an object, it is appended as a single member named
// "data". A member named webhook_event is left out, because receivers would mistake it for the event type.
func appendFields(body, data []byte) []byte {
	if !rawjson.IsObject(data) {
		return appendCompact(append(body, `,"data":`...), data)
	}
	for name, value := range rawjson.Members(data) {
		if string(rawjson.Name(name)) != "webhook_event" {
			body = appendCompact(append(append(append(body, ','), name...), ':'), value)
		}
	}
	return body
}

// appendCompact appends valid JSON without its white space. Empty text is appended as null.
func appendCompact(dst, text []byte) []byte {
	if len(text) == 0 {
		return append(dst, "null"...)
	}
	copied := 0
	for i := 0; i < len(text); {
		switch c := text[i]; {
		case c == '"':
			i, _ = endOfString(text, i)
		case c <= ' ':
			dst, copied = append(dst, text[copied:i]...), i+1
			i++
		default:
			i++
		}
	}
	return append(dst, text[copied:]...)
}
