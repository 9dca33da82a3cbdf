// Package contentfilter decides from an event's content whether an endpoint wants it.
//
// A filter is a JSON object that mirrors the event. Numbers are compared as exact decimals, and an event's data is
// read in place, so the memory that a comparison takes does not depend on the numbers in it.
package contentfilter

import (
	"github.com/ledgerhook/ledgerhook/internal/platform/rawjson"
	"github.com/ledgerhook/ledgerhook/pkg/event"
)

// The limits of one filter.
const (
	// MaxSize is in bytes, not counting white space.
	MaxSize = 8 << 10
	// MaxDepth counts the objects and arrays inside one another.
	MaxDepth = 16
	// MaxConditions counts the members of all objects. Each may have to read all of an event's data once.
	MaxConditions = 100
)

// A Filter is immutable, and safe for concurrent use. The nil Filter takes every event.
type Filter struct {
	text string
	root condition
}

// Takes reports whether the event passes the filter. The event's data must be valid JSON.
func (f *Filter) Takes(e *event.Event) bool {
	return f == nil || f.root.holds(value{event: e})
}

// String returns the filter as JSON without white space, or "" for the nil Filter.
func (f *Filter) String() string {
	if f == nil {
		return ""
	}
	return f.text
}

// Equal reports whether both filters are written alike, apart from white space and escapes.
func (f *Filter) Equal(other *Filter) bool { return f.String() == other.String() }

// MarshalJSON implements json.Marshaler.
func (f *Filter) MarshalJSON() ([]byte, error) { return []byte(f.text), nil }

// UnmarshalJSON implements json.Unmarshaler.
func (f *Filter) UnmarshalJSON(text []byte) error {
	parsed, err := parse(text)
	if err == nil {
		*f = *parsed
	}
	return err
}

// A Setting is a Filter in the environment. The zero Setting takes every event.
type Setting struct{ filter *Filter }

// EnvDecode implements envconfig.Decoder.
func (s *Setting) EnvDecode(text string) (err error) {
	if text != "" {
		s.filter, err = Parse([]byte(text))
	}
	return err
}

// Get returns the Filter, which may be nil.
func (s Setting) Get() *Filter { return s.filter }

// A value is the part of an event that a condition is about: the whole event, or else JSON that is empty if the
// event has nothing at that place.
type value struct {
	event *event.Event
	json  []byte
}

func (v value) member(name string) value {
	if v.event == nil {
		return value{json: rawjson.Field(v.json, name)}
	}
	var text string
	switch name {
	case "data":
		return value{json: trimSpace(v.event.Data)}
	case "type":
		text = v.event.Type
	case "source":
		text = v.event.Source
	case "subject":
		text = v.event.Subject
	}
	if text == "" {
		return value{}
	}
	return value{json: rawjson.AppendString(nil, text)}
}
