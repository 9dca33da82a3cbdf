package event

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/go-json-experiment/json/jsontext"
)

const (
	// MaxSize is the most bytes of data that an event may have.
	MaxSize = 512 << 10
	// MaxDepth is how deeply the arrays and objects of the data may nest.
	MaxDepth = 64

	maxTenant     = 64
	maxType       = 255
	maxAttribute  = 1024
	maxExtensions = 32
)

// ErrTooLarge is wrapped by the error for data above MaxSize.
var ErrTooLarge = errors.New("is larger than 512 KiB")

// A FieldError says what is wrong with one field of an event.
type FieldError struct {
	// Field is empty if the fault is in the event as a whole.
	Field string
	Err   error
}

func (e *FieldError) Error() string {
	if e.Field == "" {
		return e.Err.Error()
	}
	return e.Field + ": " + e.Err.Error()
}

func (e *FieldError) Unwrap() error { return e.Err }

func invalid(field, format string, args ...any) error {
	return &FieldError{Field: field, Err: fmt.Errorf(format, args...)}
}

// Validate returns a *FieldError if Ledgerhook would not carry the event.
func (e Event) Validate() error {
	if err := e.validateAttributes(); err != nil {
		return err
	}
	if err := validateBounds(e.Data); err != nil {
		return err
	}
	if len(e.Data) > 0 && (!utf8.Valid(e.Data) || !jsontext.Value(e.Data).IsValid(lenient)) {
		return invalid("data", "is not JSON in UTF-8")
	}
	return nil
}

// ValidateTenant returns a *FieldError unless name is 1 to 64 of [A-Za-z0-9_-].
func ValidateTenant(name string) error {
	if len(name) > maxTenant || !isWord(name) {
		return invalid("tenant", "%.80q is not 1 to %d of A-Z, a-z, 0-9, _ and -", name, maxTenant)
	}
	return nil
}

// ValidateType returns a *FieldError unless name is dotted words of [A-Za-z0-9_:/-].
func ValidateType(name string) error {
	if name == "" {
		return invalid("type", "is required")
	}
	if len(name) > maxType {
		return invalid("type", "is longer than %d bytes", maxType)
	}
	for word := range strings.SplitSeq(name, ".") {
		if word == "" || strings.ContainsFunc(word, outsideType) {
			return invalid("type", "%q is not dotted words of A-Z, a-z, 0-9, _, -, : and /", name)
		}
	}
	return nil
}

func (e Event) validateAttributes() error {
	for _, a := range []struct {
		name, value   string
		required, uri bool
	}{
		{name: "id", value: e.ID, required: true},
		{name: "source", value: e.Source, required: true, uri: true},
		{name: "subject", value: e.Subject},
		{name: "dataschema", value: e.DataSchema, uri: true},
		{name: "datacontenttype", value: e.DataContentType},
	} {
		switch {
		case a.required && strings.TrimSpace(a.value) == "":
			return invalid(a.name, "is required")
		case len(a.value) > maxAttribute:
			return invalid(a.name, "is longer than %d bytes", maxAttribute)
		case !isText(a.value):
			return invalid(a.name, "has a control character or is not UTF-8")
		case a.uri && !isURIRef(a.value):
			return invalid(a.name, "%.80q is not a URI reference", a.value)
		}
	}
	for _, year := range [...]int{e.Time.Year(), e.Time.UTC().Year()} {
		if year < 0 || year > 9999 {
			return invalid("time", "falls in the year %d, which RFC 3339 cannot express", year)
		}
	}
	if err := ValidateType(e.Type); err != nil {
		return err
	}
	extensions := 0
	for name, value := range e.Extensions {
		if e.isWrittenForm(name) {
			continue
		}
		extensions++
		if err := validateExtension(name, value); err != nil {
			return err
		}
	}
	if extensions > maxExtensions {
		return invalid("", "the event has more than %d extensions", maxExtensions)
	}
	return nil
}

func validateExtension(name string, value json.RawMessage) error {
	if name == "" || len(name) > maxType || strings.Trim(name, "abcdefghijklmnopqrstuvwxyz0123456789") != "" {
		return invalid("", "%.80q is not a CloudEvents attribute: an extension's name is made of a-z and 0-9", name)
	}
	if new(Event).attribute(name) != nil || name == "specversion" || name == "time" || name == "data" {
		return invalid(name, "cannot be an extension")
	}
	if len(value) > maxAttribute {
		return invalid(name, "is longer than %d bytes", maxAttribute)
	}
	text := jsontext.Value(value)
	if kind := text.Kind(); !text.IsValid() || kind == '{' || kind == '[' || kind == 'n' {
		return invalid(name, "must be a JSON string, number or boolean")
	}
	return nil
}

// validateBounds checks the size and the nesting of JSON text.
func validateBounds(data []byte) error {
	if len(data) > MaxSize {
		return &FieldError{Field: "data", Err: ErrTooLarge}
	}
	if bytes.Count(data, []byte("{"))+bytes.Count(data, []byte("[")) <= MaxDepth {
		return nil
	}
	depth, quoted := 0, false
	for i := 0; i < len(data); i++ {
		switch c := data[i]; {
		case c == '\\':
			i++
		case c == '"':
			quoted = !quoted
		case quoted:
		case c == '{' || c == '[':
			depth++
			if depth > MaxDepth {
				return invalid("data", "nests more than %d levels deep", MaxDepth)
			}
		case c == '}' || c == ']':
			depth--
		}
	}
	return nil
}

// isText reports whether s is UTF-8 without control characters.
func isText(s string) bool {
	return isPrintableASCII(s) || (utf8.ValidString(s) && !strings.ContainsFunc(s, unicode.IsControl))
}

func isPrintableASCII(s string) bool {
	for i := range len(s) {
		if s[i] < ' ' || s[i] > '~' {
			return false
		}
	}
	return true
}

func outsideType(r rune) bool { return outsideWord(r) && r != ':' && r != '/' }

func isWord(s string) bool { return s != "" && !strings.ContainsFunc(s, outsideWord) }

func outsideWord(r rune) bool {
	return r != '_' && r != '-' && (r < '0' || r > '9') && (r < 'a' || r > 'z') && (r < 'A' || r > 'Z')
}
