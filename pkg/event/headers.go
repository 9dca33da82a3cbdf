package event

import (
	"encoding/json"
	"net/url"
	"strings"
)

// An event's webhook-id must never change, and the first release hashed the quotes and blanks around a ce-id or
// ce-source header as part of its value. So these extensions keep such a header as it was written, for WebhookID.
// They do not count against the limits on extensions, and AppendConforming leaves them out.
const (
	writtenID     = "ledgerhookwrittenid"
	writtenSource = "ledgerhookwrittensource"

	// maxWritten is enough for a value of maxAttribute bytes that are all percent-encoded and escaped.
	maxWritten = 16 * maxAttribute
)

// readAttributes reads and checks the ce- headers.
func readAttributes(header map[string][]string) (builder, error) {
	b, unwrapped, err := readHeaders(header, unwrap)
	if !unwrapped {
		return b, err
	}
	literal, _, literalErr := readHeaders(header, func(value string) string { return value })
	if literalErr != nil {
		return b, err
	}
	if err != nil {
		return literal, nil //nolint:nilerr // a value such as "" is valid only with its quotes
	}
	keep := func(extension, name string) {
		written, _ := json.Marshal(headerValue(header, "ce-"+name)) // a string always encodes
		b.setExtension(extension, written)
	}
	if b.ID != literal.ID {
		keep(writtenID, "id")
	}
	if b.Source != literal.Source {
		keep(writtenSource, "source")
	}
	return b, nil
}

// readHeaders reads the ce- headers, with each value passed through prepare and then percent-decoded. It also reports
// whether prepare changed any.
func readHeaders(header map[string][]string, prepare func(string) string) (b builder, changed bool, err error) {
	for key, values := range header {
		name, ok := strings.CutPrefix(strings.ToLower(key), "ce-")
		if !ok {
			continue
		}
		for _, value := range values {
			prepared := prepare(value)
			changed = changed || prepared != value
			if err == nil {
				err = b.once(name)
			}
			if err == nil {
				err = b.set(name, b.decode(name, prepared))
			}
		}
	}
	if err == nil {
		err = b.check()
	}
	return b, changed, err
}

// unwrap removes the blanks around a header's value, which HTTP's servers do and NATS does not. If the value is a
// quoted string of RFC 7230, it also removes the quotes and the backslashes.
func unwrap(value string) string {
	value = trimBlanks(value)
	if len(value) < 2 || value[0] != '"' {
		return value
	}
	text := make([]byte, 0, len(value))
	for i := 1; i < len(value); i++ {
		switch {
		case value[i] == '"' && i == len(value)-1:
			return string(text)
		case value[i] == '"':
			return value
		case value[i] == '\\' && i+1 < len(value):
			i++
		}
		text = append(text, value[i])
	}
	return value
}

func trimBlanks(value string) string { return strings.Trim(value, " \t") }

// decode returns the value of an attribute from its header's.
func (b *builder) decode(name, value string) string {
	if b.attribute(name) != nil || name == "time" || name == "specversion" {
		return percentDecode(name, value)
	}
	// Bytes that are not UTF-8 cannot be put in JSON, so an extension keeps them percent-encoded.
	text := escapeForbidden(percentDecode(name, value))
	if !strings.Contains(text, "%") {
		return text
	}
	// An extension is not refused only because it has grown in this way.
	if quoted, _ := json.Marshal(text); len(quoted) > maxAttribute {
		if decoded, err := url.PathUnescape(value); err == nil {
			return decoded
		}
		return value
	}
	return text
}

// percentDecode decodes a header's value. The specification asks for percent-encoding, but several SDKs do not use
// it, so a value such as "100%" or "10%ab", which does not decode to a valid attribute, is returned as it is.
func percentDecode(name, value string) string {
	if !strings.Contains(value, "%") {
		return value
	}
	decoded, err := url.PathUnescape(value)
	if err != nil || !isText(decoded) {
		return value
	}
	if (name == "id" || name == "source") && strings.TrimSpace(decoded) == "" {
		return value
	}
	if (name == "source" || name == "dataschema") && !isURIRef(decoded) {
		return value
	}
	return decoded
}

// identity returns the source and the ID from which the webhook-id is made.
func (e *Event) identity() (source, id string) {
	source, id = e.Source, e.ID
	if e.isWrittenForm(writtenSource) {
		source = percentDecode("source", e.Extension(writtenSource))
	}
	if e.isWrittenForm(writtenID) {
		id = percentDecode("id", e.Extension(writtenID))
	}
	return source, id
}

// isWrittenForm reports whether the extension is writtenID or writtenSource, and still belongs to the event. One that
// was copied to an event with another ID must not make the two duplicates.
func (e *Event) isWrittenForm(extension string) bool {
	var name string
	switch extension {
	case writtenID:
		name = "id"
	case writtenSource:
		name = "source"
	default:
		return false
	}
	size := len(e.Extensions[extension])
	return size > 0 && size <= maxWritten && percentDecode(name, unwrap(e.Extension(extension))) == *e.attribute(name)
}
