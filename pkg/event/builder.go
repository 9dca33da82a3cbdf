package event

import (
	"encoding/json"
	"slices"
	"strings"

	"github.com/cloudevents/sdk-go/v2/types"
)

// A builder gathers the attributes of an event, in structured or binary mode.
type builder struct {
	Event
	specVersion string
	base64      *string
	seen        []string
}

// attribute returns the field of a plain string attribute, or nil.
func (e *Event) attribute(name string) *string {
	switch name {
	case "id":
		return &e.ID
	case "source":
		return &e.Source
	case "type":
		return &e.Type
	case "subject":
		return &e.Subject
	case "dataschema":
		return &e.DataSchema
	case "datacontenttype":
		return &e.DataContentType
	default:
		return nil
	}
}

// once records that the attribute name has been seen, and returns an error if it was seen before or there are too
// many. A repeated attribute is refused because two readers might each use a different one of its values.
func (b *builder) once(name string) error {
	const usual = 10
	const standard = usual + 2 // with writtenID and writtenSource
	if slices.Contains(b.seen, name) {
		return invalid("", "the attribute %.80q is given twice", name)
	}
	if len(b.seen) >= standard+maxExtensions {
		return invalid("", "the event has more than %d extensions", maxExtensions)
	}
	if b.seen == nil {
		b.seen = make([]string, 0, usual)
	}
	b.seen = append(b.seen, name)
	return nil
}

func (b *builder) set(name, value string) error {
	if field := b.attribute(name); field != nil {
		*field = value
		return nil
	}
	switch name {
	case "specversion":
		b.specVersion = value
	case "time":
		when, err := types.ParseTime(strings.ToUpper(value))
		if err != nil {
			return invalid("time", "%.80q is not an RFC 3339 time such as 2026-01-02T15:04:05Z", value)
		}
		// Go parses time zone offsets that RFC 3339 does not allow, but then cannot serialize them.
		if _, err := when.MarshalText(); err != nil {
			return invalid("time", "%.80q has an offset that is out of range", value)
		}
		b.Time = when
	default:
		quoted, err := json.Marshal(value)
		if err != nil {
			return invalid(name, "%w", err)
		}
		b.setExtension(name, quoted)
	}
	return nil
}

func (b *builder) setExtension(name string, value json.RawMessage) {
	if b.Extensions == nil {
		b.Extensions = map[string]json.RawMessage{}
	}
	b.Extensions[name] = value
}

// check validates everything but the data.
func (b *builder) check() error {
	switch b.specVersion {
	case "1.0":
		return b.validateAttributes()
	case "":
		return invalid("specversion", `is required: a CloudEvent has "specversion":"1.0"`)
	default:
		return invalid("specversion", "is %.20q, and only 1.0 is read", b.specVersion)
	}
}
