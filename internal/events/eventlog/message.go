package eventlog

import (
	"bytes"
	"time"

	"github.com/ledgerhook/ledgerhook/internal/platform/field"
	"github.com/ledgerhook/ledgerhook/internal/platform/moment"
	"github.com/ledgerhook/ledgerhook/internal/platform/rawjson"
	"github.com/ledgerhook/ledgerhook/internal/platform/textfile"
	"github.com/ledgerhook/ledgerhook/pkg/event"
)

// ShortSource is the source of an event that was given as {"event","data"}.
const ShortSource = "ledgerhook"

// parseMessage reads the event of a NATS message. NATS has acknowledged the message already, so this takes every event
// that the HTTP API takes, if it has an id. A CloudEvent in UTF-8 is parsed once, and only the rest is tried again.
func parseMessage(header map[string][]string, body []byte) (event.Event, error) {
	e, err := event.ParseMessage(header, body)
	if err == nil {
		return e, nil
	}
	text, notText := textfile.Decode(body)
	if notText != nil {
		return event.Event{}, err
	}
	text = bytes.TrimSpace(text)
	if !event.IsBinary(header) && isShortForm(text) {
		return parseShortForm(text)
	}
	return event.ParseMessage(header, text)
}

func isShortForm(text []byte) bool {
	return rawjson.Valid(text) && rawjson.Field(text, "event") != nil && rawjson.Field(text, "specversion") == nil
}

// parseShortForm reads {"event","eventId","timestamp","data"} as the CloudEvent that the HTTP API would store for it.
func parseShortForm(text []byte) (event.Event, error) {
	if rawjson.IsAbsent(rawjson.Field(text, "eventId")) {
		return event.Event{}, field.Invalid("specversion", "is required, or else an eventId: over NATS, the short form gets no random one")
	}
	if rawjson.Field(text, "data") == nil {
		return event.Event{}, field.Invalid("data", "is required")
	}
	attributes := map[string]string{"event": "type", "eventId": "id", "timestamp": "time", "data": "data"}
	structured := []byte(`{"specversion":"1.0","source":"` + ShortSource + `"`)
	for quoted, value := range rawjson.Members(text) {
		name := string(rawjson.Name(quoted))
		switch {
		case attributes[name] == "":
			return event.Event{}, field.Invalid("", "the field %.80q is unknown; the fields are event, data, eventId and timestamp", name)
		case name == "timestamp" && rawjson.IsAbsent(value):
		case name == "timestamp":
			structured = append(append(structured, `,"time":`...), asRFC3339(value)...)
		default:
			structured = append(append(structured, `,"`+attributes[name]+`":`...), value...)
		}
	}
	e, err := event.Parse(append(structured, '}'))
	return e, field.Rename(field.Rename(field.Rename(err, "type", "event"), "id", "eventId"), "time", "timestamp")
}

// asRFC3339 rewrites a JSON string that holds a timestamp. It returns any other value unchanged.
func asRFC3339(value []byte) []byte {
	text, _ := rawjson.Text(value)
	when, err := moment.ParseTimestamp(text)
	if err != nil {
		return value
	}
	return []byte(`"` + when.Format(time.RFC3339Nano) + `"`)
}
