// Package intake turns what publishers send, in a request or a file, into valid
// events. It accepts all of an input or none of it.
package intake

import (
	"bytes"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/ledgerhook/ledgerhook/internal/events/eventlog"
	"github.com/ledgerhook/ledgerhook/internal/platform/field"
	"github.com/ledgerhook/ledgerhook/internal/platform/moment"
	"github.com/ledgerhook/ledgerhook/internal/platform/rawjson"
	"github.com/ledgerhook/ledgerhook/pkg/event"
)

// Source is the source of an event that was given as {"event","data"}.
const Source = eventlog.ShortSource

// CheckTenant returns an *event.FieldError unless a publisher may name the tenant.
func CheckTenant(name string) error {
	if name == event.SystemTenant {
		return field.Invalid("tenant", "%q is reserved for Ledgerhook's own events", name)
	}
	return event.ValidateTenant(name)
}

// Event reads a structured CloudEvent, or {"event","data"} with an optional
// "eventId" and "timestamp". Its error is an *event.FieldError.
func Event(text []byte) (event.Event, error) {
	if len(text) > event.MaxSize {
		return event.Event{}, field.Invalid("", "the event %w", event.ErrTooLarge)
	}
	fields, err := readObject(text)
	if err != nil {
		return event.Event{}, err
	}
	if err := fields.checkBare(); err != nil {
		return event.Event{}, err
	}
	if fields.isCloudEvent() {
		return event.Parse(text)
	}

	e, err := fields.event("event")
	if err != nil {
		return event.Event{}, err
	}
	for _, name := range slices.Sorted(maps.Keys(fields)) {
		// Refuse unknown fields. Otherwise a misspelt eventId would silently turn deduplication off.
		if !slices.Contains([]string{"event", "data", "eventId", "timestamp"}, name) {
			return event.Event{}, field.Invalid("", "the field %.80q is unknown; the fields are event, data, eventId and timestamp", name)
		}
	}
	e.Source = Source
	if e.ID, err = fields.text("eventId"); err != nil {
		return event.Event{}, err
	}
	if string(fields["eventId"]) == `""` {
		return event.Event{}, field.Invalid("eventId", "is empty; leave it out for a random one")
	}
	if e.ID == "" {
		e.ID = randomID()
	}
	return e, field.Rename(field.Rename(e.Validate(), "id", "eventId"), "time", "timestamp")
}

func randomID() string { return "evt_" + rand.Text() }

// An object maps the member names of a JSON object to their values, byte for byte as they were written.
type object map[string]json.RawMessage

// isCloudEvent reports whether the object is meant as a CloudEvent, whose attributes may be named in any case.
func (o object) isCloudEvent() bool {
	if o["specversion"] != nil || (o["event"] == nil && (o["type"] != nil || o["source"] != nil)) {
		return true
	}
	for name := range o {
		if isSpecVersion(name) {
			return true
		}
	}
	return false
}

func isSpecVersion(name string) bool { return strings.EqualFold(name, "specversion") }

func newDecoder(text []byte) *jsontext.Decoder {
	return jsontext.NewDecoder(bytes.NewBuffer(text), rawjson.Lenient)
}

// readValue returns the decoder's next value as a slice of text, without copying. The decoder must be reading
// text.
func readValue(decoder *jsontext.Decoder, text []byte) ([]byte, error) {
	value, err := decoder.ReadValue()
	end := int(decoder.InputOffset())
	return text[end-len(value) : end : end], err
}

func readObject(text []byte) (object, error) {
	decoder := newDecoder(text)
	if token, err := decoder.ReadToken(); err != nil || token.Kind() != '{' {
		return nil, field.Invalid("", "the event is not a JSON object")
	}
	fields := object{}
	for {
		token, err := decoder.ReadToken()
		if err != nil {
			return nil, notJSON(decoder, err)
		}
		if token.Kind() == '}' {
			break
		}
		name := token.String()
		if fields[name] != nil {
			return nil, field.Invalid("", "the field %.80q is given twice", name)
		}
		if fields[name], err = readValue(decoder, text); err != nil {
			return nil, notJSON(decoder, err)
		}
	}
	if _, err := decoder.ReadToken(); !errors.Is(err, io.EOF) {
		return nil, field.Invalid("", "text follows the event; send several as a JSON array")
	}
	return fields, nil
}

// event returns a partly filled event, with the object's data and timestamp, and the type from the member named
// typeField.
func (o object) event(typeField string) (e event.Event, err error) {
	if e.Type, err = o.text(typeField); err != nil {
		return e, err
	}
	if err := event.ValidateType(e.Type); err != nil {
		return e, field.Rename(err, "type", typeField)
	}
	e.Data = o["data"]
	if e.Data == nil {
		return e, field.Invalid("data", "is required")
	}
	when, err := o.text("timestamp")
	if err != nil || when == "" {
		return e, err
	}
	e.Time, err = moment.ParseTimestamp(when)
	if err != nil || !isSerializable(e.Time) {
		return e, field.Invalid("timestamp", "%.80q is not an RFC 3339 time such as 2026-01-02T15:04:05Z", when)
	}
	return e, nil
}

func isSerializable(t time.Time) bool {
	_, err := t.MarshalText()
	return err == nil
}

// text returns a member that is a string, and "" for one that is missing or null.
func (o object) text(name string) (string, error) {
	value := o[name]
	if value == nil || string(value) == "null" {
		return "", nil
	}
	text, err := jsontext.AppendUnquote(nil, value)
	if err != nil {
		return "", field.Invalid(name, "must be a string")
	}
	return string(text), nil
}

func notJSON(decoder *jsontext.Decoder, err error) error {
	offset := decoder.InputOffset()
	if syntax, ok := errors.AsType[*jsontext.SyntacticError](err); ok {
		// The decoder has a nesting limit of its own, far above event.MaxDepth. For input that is nested too
		// deeply, report our limit instead of the decoder's error.
		if depth := bytes.Count([]byte(syntax.JSONPointer), []byte("/")); depth > event.MaxDepth+2 {
			return field.Invalid("data", "nests more than %d levels deep", event.MaxDepth)
		}
		offset, err = syntax.ByteOffset, syntax.Err
	}
	return &event.FieldError{Err: &syntaxError{offset: int(offset), cause: err}}
}

type syntaxError struct {
	offset int
	cause  error
}

func (e *syntaxError) Error() string {
	return fmt.Sprintf("not valid JSON at byte %d: %v", e.offset, e.cause)
}
