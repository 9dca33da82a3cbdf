package event

import (
	"bytes"
	"strings"
)

// ParseMessage reads and validates the event in a NATS message or an HTTP
// request, in structured or binary mode. Header names may be in any case, and
// their values in quotes or percent-encoded. Its error is a *FieldError. The
// event shares memory with body.
func ParseMessage(header map[string][]string, body []byte) (Event, error) {
	if !IsBinary(header) {
		return Parse(body)
	}
	b, err := readAttributes(header)
	if err != nil {
		return Event{}, err
	}
	if b.DataContentType == "" {
		b.DataContentType = trimBlanks(headerValue(header, "Content-Type"))
	}
	if data := bytes.TrimSpace(trimMark(body)); len(data) > 0 {
		b.Data = data
	}
	return b.Event, b.Validate()
}

// IsBinary reports whether the headers carry an event's attributes, so that the
// body is its data alone.
func IsBinary(header map[string][]string) bool {
	return headerValue(header, "ce-specversion") != "" &&
		!strings.HasPrefix(strings.ToLower(trimBlanks(headerValue(header, "Content-Type"))), "application/cloudevents")
}

func headerValue(header map[string][]string, name string) string {
	for key, values := range header {
		if strings.EqualFold(key, name) && len(values) > 0 {
			return values[0]
		}
	}
	return ""
}
