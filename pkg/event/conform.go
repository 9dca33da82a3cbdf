package event

import (
	"bytes"
	"encoding/json"
	"fmt"
	"maps"
	"mime"
	"slices"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/go-json-experiment/json/jsontext"
)

const (
	jsonType = "application/json"
	// originalPrefix starts the name of an extension that keeps a value which cannot be sent under its own name. It
	// is short because some SDKs allow a name only 20 characters.
	originalPrefix = "orig"
)

// AppendConforming appends the event in structured mode, as it is sent to a receiver. The event must be valid.
// Ledgerhook accepts more than the specification and its SDKs do, so these are changed, and the data never is:
//
//   - Source and DataSchema are percent-encoded where RFC 3986 requires it, and so are the control characters and
//     noncharacters of any other attribute.
//   - A DataContentType that is malformed, or under which an SDK would not read the data, becomes application/json.
//   - A DataSchema that is not absolute, and an extension whose name an SDK reserves, are left out.
//   - A number in an extension becomes a string, unless it is a 32-bit integer.
//   - A blank Subject is left out.
//
// What the second and third rule replace is kept in an extension, such as "origdatacontenttype".
func (e Event) AppendConforming(dst []byte) []byte {
	extensions, schema, mediaType := e.Extensions, e.DataSchema, e.DataContentType
	originals := map[string]json.RawMessage{}
	if len(extensions) > 0 {
		extensions = e.conformingExtensions(originals)
	}
	e.ID, e.Source, e.Subject = escapeForbidden(e.ID), conformingURIRef(e.Source), escapeForbidden(e.Subject)
	if strings.TrimSpace(e.Subject) == "" {
		e.Subject = ""
	}
	if schema != "" {
		e.DataSchema = conformingURIRef(schema)
		if !isAbsoluteURI(e.DataSchema) {
			e.DataSchema, originals["dataschema"] = "", quote(schema)
		}
	}
	if mediaType != "" && mediaType != jsonType {
		e.DataContentType = conformingMediaType(mediaType, e.Data)
		if e.DataContentType == "" {
			e.DataContentType, originals["datacontenttype"] = jsonType, quote(mediaType)
		}
	}
	e.Extensions = extensions
	if len(originals) > 0 {
		e.Extensions = withOriginals(extensions, originals)
	}
	return e.appendJSON(dst)
}

// conformingExtensions returns a copy of the extensions with valid values. It puts those with a reserved name in
// originals instead.
func (e *Event) conformingExtensions(originals map[string]json.RawMessage) map[string]json.RawMessage {
	extensions := make(map[string]json.RawMessage, len(e.Extensions))
	for name, value := range e.Extensions {
		if e.isWrittenForm(name) {
			continue
		}
		value = conformingValue(bytes.TrimSpace(value))
		// The JavaScript SDK refuses schemaurl, which version 0.3 had. It decodes the data if datacontentencoding says
		// so, and lets an extension replace its own method validate.
		if name == "schemaurl" || name == "validate" || (name == "datacontentencoding" && e.Extension(name) == "base64") {
			originals[name] = value
		} else {
			extensions[name] = value
		}
	}
	return extensions
}

// withOriginals returns the extensions and the originals together, without replacing any.
func withOriginals(extensions, originals map[string]json.RawMessage) map[string]json.RawMessage {
	all := make(map[string]json.RawMessage, len(extensions)+len(originals))
	maps.Copy(all, extensions)
	for _, name := range slices.Sorted(maps.Keys(originals)) {
		free := originalPrefix + name
		for all[free] != nil {
			free = originalPrefix + free
		}
		all[free] = originals[name]
	}
	return all
}

func conformingValue(value json.RawMessage) json.RawMessage {
	switch jsontext.Value(value).Kind() {
	case '"':
		text, _ := unquote("", value) // the event is valid
		if escapeForbidden(text) != text {
			return quote(text)
		}
	case '0':
		// An SDK refuses or rounds any other number. As a string it keeps every digit.
		if _, err := strconv.ParseInt(string(value), 10, 32); err != nil {
			return quote(string(value))
		}
	}
	return value
}

// conformingMediaType returns a valid spelling of a media type, or "" if the data cannot be sent under it.
func conformingMediaType(text string, data []byte) string {
	name, parameters, err := mime.ParseMediaType(text)
	if err != nil || !strings.Contains(name, "/") {
		return ""
	}
	// Under any other type, even one that ends in +json, the Go SDK reads only a string.
	readsJSON := name == jsonType || name == "text/json" || name == ContentType || name == "application/cloudevents-batch+json"
	if !readsJSON && len(data) > 0 && jsontext.Value(data).Kind() != '"' {
		return ""
	}
	written, _, _ := strings.Cut(text, ";")
	if written == name && isPrintableASCII(text) {
		return text
	}
	return mime.FormatMediaType(name, parameters)
}

// quote returns text as a JSON string that is a valid value of an attribute.
func quote(text string) json.RawMessage {
	quoted, _ := jsontext.AppendQuote(nil, escapeForbidden(text)) // which leaves only UTF-8
	return quoted
}

// escapeForbidden percent-encodes what a string attribute must not have: control characters, noncharacters, and bytes
// that are not UTF-8.
func escapeForbidden(text string) string {
	if isPrintableASCII(text) {
		return text
	}
	escaped := make([]byte, 0, len(text))
	for text != "" {
		r, size := utf8.DecodeRuneInString(text)
		forbidden := (r == utf8.RuneError && size == 1) || unicode.IsControl(r) || unicode.Is(unicode.Noncharacter_Code_Point, r)
		for _, c := range []byte(text[:size]) {
			if forbidden {
				escaped = fmt.Appendf(escaped, "%%%02X", c)
			} else {
				escaped = append(escaped, c)
			}
		}
		text = text[size:]
	}
	return string(escaped)
}
