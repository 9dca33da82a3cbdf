package api

import (
	"bytes"
	"errors"
	"net/http"
	"reflect"
	"strings"
	"time"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"

	"github.com/ledgerhook/ledgerhook/internal/platform/field"
	"github.com/ledgerhook/ledgerhook/internal/platform/rawjson"
	"github.com/ledgerhook/ledgerhook/internal/platform/textfile"
)

// A lenientBody decodes itself, because its route must take bodies that are not JSON.
type lenientBody interface{ decode(text []byte) error }

// decodeBody decodes a request's JSON body into in. An empty body counts as an empty object. Unless strict is set,
// names match in any case and unknown names are ignored, as in Blnk.
func decodeBody[In any](body []byte, in *In, strict bool) error {
	if _, unused := any(in).(*none); unused {
		return nil
	}
	text, err := textfile.Decode(body)
	if err != nil {
		return malformed("the body is not text: %v", err)
	}
	if len(bytes.TrimSpace(text)) == 0 {
		return nil
	}
	if lenient, ok := any(in).(lenientBody); ok {
		return lenient.decode(text)
	}
	return decodeText(text, in, strict)
}

func decodeText[In any](text []byte, in *In, strict bool) error {
	err := json.Unmarshal(text, in, json.RejectUnknownMembers(strict), json.MatchCaseInsensitiveNames(!strict))
	if syntax, ok := errors.AsType[*jsontext.SyntacticError](err); ok {
		return malformed("the body is not valid JSON at byte %d: %v", syntax.ByteOffset, syntax.Err)
	}
	semantic, ok := errors.AsType[*json.SemanticError](err)
	if !ok {
		return err
	}
	// The JSON library's own messages name Go types and may quote a secret, so they are not passed on.
	name := strings.ReplaceAll(strings.TrimPrefix(string(semantic.JSONPointer), "/"), "/", ".")
	switch {
	case name == "":
		return malformed("the body must be a JSON object")
	case errors.Is(err, json.ErrUnknownName):
		return field.Invalid(name, "is not a field of this request")
	case semantic.GoType == reflect.TypeFor[time.Time]():
		return field.Invalid(name, "must be a time in RFC 3339, such as 2026-12-01T10:00:00Z")
	case semantic.Err != nil && semantic.GoType != nil && reflect.PointerTo(semantic.GoType).Implements(reflect.TypeFor[json.Unmarshaler]()):
		return field.Invalid(name, "%w", semantic.Err)
	default:
		return field.Invalid(name, "must be %s", describeType(semantic.GoType))
	}
}

func malformed(format string, args ...any) error {
	p := refuse(http.StatusBadRequest, format, args...)
	p.malformed = true
	return p
}

func describeType(t reflect.Type) string {
	if t == nil {
		return "of another type"
	}
	switch t.Kind() {
	case reflect.Pointer:
		return describeType(t.Elem())
	case reflect.Bool:
		return "true or false"
	case reflect.String:
		return "a string"
	case reflect.Int, reflect.Uint64:
		return "a whole number in range"
	case reflect.Float64:
		return "a number"
	case reflect.Slice:
		return "an array"
	default:
		return "an object"
	}
}

func writeJSON[T any](w http.ResponseWriter, status int, body T) {
	w.Header().Set("Content-Type", "application/json")
	w.Header().Set("X-Content-Type-Options", "nosniff")
	w.Header().Set("Cache-Control", "no-store")
	w.WriteHeader(status)
	// A write fails when the caller has disconnected, and then there is no one to tell.
	_ = json.MarshalWrite(w, body, rawjson.Lenient, jsontext.PreserveRawStrings(true), json.Deterministic(true))
}
