package event

import (
	"bytes"
	"encoding/base64"
	"encoding/json"
	"errors"
	"io"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"
	"unicode/utf8"

	jsonv2 "github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"
)

// ContentType is the media type of an event in structured mode.
const ContentType = "application/cloudevents+json"

// lenient accepts all that JavaScript's JSON.parse accepts. Repeated keys and lone surrogates in the data are the
// publisher's responsibility, and are passed on unchanged.
var lenient = jsonv2.JoinOptions(jsontext.AllowDuplicateNames(true), jsontext.AllowInvalidUTF8(true)) //nolint:gochecknoglobals // a constant

// A reader is a JSON decoder with its input buffer. Readers are pooled, because creating one costs as much as
// reading an event.
type reader struct {
	input   bytes.Buffer
	decoder jsontext.Decoder
}

func (r *reader) reset(text []byte) *jsontext.Decoder {
	r.input = *bytes.NewBuffer(text)
	r.decoder.Reset(&r.input, lenient)
	return &r.decoder
}

var readers = sync.Pool{New: func() any { return new(reader) }} //nolint:gochecknoglobals // a pool has no observable state

// Parse reads and validates an event in structured mode. Its error is a
// *FieldError. The event shares memory with text.
func Parse(text []byte) (Event, error) {
	if !utf8.Valid(text) {
		return Event{}, invalid("", "the event is not UTF-8")
	}
	var b builder
	if err := b.readMembers(trimMark(text)); err != nil {
		return Event{}, err
	}
	if err := b.check(); err != nil {
		return Event{}, err
	}
	if b.base64 == nil {
		return b.Event, validateBounds(b.Data)
	}
	// Some SDKs encode all data that they are given as bytes, JSON or not.
	if b.Data != nil {
		return Event{}, invalid("data_base64", "cannot stand beside data")
	}
	data, err := base64.StdEncoding.DecodeString(*b.base64)
	if err != nil {
		return Event{}, invalid("data_base64", "is not base64")
	}
	b.Data = trimMark(data)
	return b.Event, b.Validate()
}

// trimMark removes the byte-order mark with which .NET and Windows start a text in UTF-8.
func trimMark(text []byte) []byte { return bytes.TrimPrefix(text, []byte("\uFEFF")) }

func (b *builder) readMembers(text []byte) error {
	r := readers.Get().(*reader)
	defer readers.Put(r)
	defer r.reset(nil) // so that the pool does not keep the text alive
	decoder := r.reset(text)
	if token, err := decoder.ReadToken(); err != nil || token.Kind() != '{' {
		return invalid("", "the event is not a JSON object")
	}
	for decoder.PeekKind() != '}' {
		token, err := decoder.ReadToken()
		if err != nil {
			return notJSON(err)
		}
		name := token.String()
		value, err := decoder.ReadValue()
		if err != nil {
			if name == "data" {
				if tooDeep := validateBounds(text); tooDeep != nil {
					return tooDeep
				}
			}
			return notJSON(err)
		}
		end := int(decoder.InputOffset())
		if err := b.setMember(name, text[end-len(value):end:end]); err != nil {
			return err
		}
	}
	if _, err := decoder.ReadToken(); err != nil {
		return notJSON(err)
	}
	if _, err := decoder.ReadToken(); !errors.Is(err, io.EOF) {
		return invalid("", "text follows the event")
	}
	return nil
}

func (b *builder) setMember(name string, value json.RawMessage) error {
	name = strings.ToLower(name)
	if err := b.once(name); err != nil {
		return err
	}
	switch {
	case name == "data":
		b.Data = value
		return nil
	case string(value) == "null":
		return nil
	case b.attribute(name) == nil && name != "specversion" && name != "time" && name != "data_base64":
		b.setExtension(name, value)
		return nil
	}
	text, err := unquote(name, value)
	if err != nil {
		return err
	}
	if name == "data_base64" {
		b.base64 = &text
		return nil
	}
	return b.set(name, text)
}

func notJSON(err error) error {
	if syntax, ok := errors.AsType[*jsontext.SyntacticError](err); ok {
		return invalid("", "the event is not JSON: at byte %d: %w", syntax.ByteOffset, syntax.Err)
	}
	return invalid("", "the event is not JSON: %w", err)
}

func unquote(name string, value []byte) (string, error) {
	if len(value) == 0 {
		return "", nil
	}
	text, err := jsontext.AppendUnquote(make([]byte, 0, 64), value)
	if err != nil {
		return "", invalid(name, "must be a string")
	}
	return string(text), nil
}

// UnmarshalJSON is Parse for encoding/json.
func (e *Event) UnmarshalJSON(text []byte) error {
	parsed, err := Parse(bytes.Clone(text))
	if err == nil {
		*e = parsed
	}
	return err
}

// MarshalJSON validates the event and serializes it in structured mode, with the data byte for byte. Call it
// directly, because json.Marshal reformats the text that MarshalJSON returns.
func (e Event) MarshalJSON() ([]byte, error) {
	if err := e.Validate(); err != nil {
		return nil, err
	}
	return e.appendJSON(nil), nil
}

// appendJSON appends a valid event in structured mode.
func (e *Event) appendJSON(text []byte) []byte {
	text = append(slices.Grow(text, len(e.Data)+256), `{"specversion":"1.0"`...)
	member := func(name string) {
		text = append(append(append(text, `,"`...), name...), `":`...)
	}
	var when string
	if !e.Time.IsZero() {
		when = e.Time.Format(time.RFC3339Nano)
	}
	for _, a := range [...][2]string{
		{"id", e.ID},
		{"source", e.Source},
		{"type", e.Type},
		{"subject", e.Subject},
		{"time", when},
		{"dataschema", e.DataSchema},
		{"datacontenttype", e.DataContentType},
	} {
		if a[1] != "" {
			member(a[0])
			text, _ = jsontext.AppendQuote(text, a[1]) // Validate found it to be UTF-8
		}
	}
	for _, name := range slices.Sorted(maps.Keys(e.Extensions)) {
		member(name)
		text = append(text, e.Extensions[name]...)
	}
	if len(e.Data) > 0 {
		member("data")
		text = append(text, e.Data...)
	}
	return append(text, '}')
}
