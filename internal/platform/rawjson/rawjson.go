// Package rawjson picks members out of JSON that is known to be valid, without
// decoding their values.
package rawjson

import (
	"bytes"
	"iter"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"
)

// Lenient is the set of options that accepts any JSON that is allowed as an event's data, including duplicate
// names.
var Lenient = json.JoinOptions(jsontext.AllowDuplicateNames(true), jsontext.AllowInvalidUTF8(true)) //nolint:gochecknoglobals // a constant

// Valid reports whether text is one JSON value, by the rules for an event's data.
func Valid(text []byte) bool { return jsontext.Value(text).IsValid(Lenient) }

// IsObject reports whether a value is an object.
func IsObject(value []byte) bool { return jsontext.Value(value).Kind() == '{' }

// IsAbsent reports whether a member is missing, null or the empty string.
func IsAbsent(value []byte) bool {
	return len(value) == 0 || string(value) == "null" || string(value) == `""`
}

// Members yields the names and values of an object in order, as slices of object. The names are still quoted. For
// a value that is not an object, it yields nothing.
func Members(object []byte) iter.Seq2[[]byte, []byte] {
	return func(yield func(name, value []byte) bool) {
		if !IsObject(object) {
			return
		}
		for rest := object[bytes.IndexByte(object, '{')+1:]; ; {
			var name, value []byte
			name, rest = next(rest)
			if len(name) == 0 {
				return
			}
			value, rest = next(rest)
			if !yield(name, value) {
				return
			}
		}
	}
}

// Items yields the items of an array in order, as slices of array. For a value that is not an array, it yields nothing.
func Items(array []byte) iter.Seq[[]byte] {
	return func(yield func([]byte) bool) {
		array = bytes.TrimSpace(array)
		if len(array) < 2 || array[0] != '[' {
			return
		}
		item, rest := next(array[1 : len(array)-1])
		for len(item) > 0 && yield(item) {
			item, rest = next(rest)
		}
	}
}

// Field returns the value of a member, or nil. Of two with the same name it
// takes the last, as JavaScript and Go do.
func Field(object []byte, name string) (found []byte) {
	for quoted, value := range Members(object) {
		if string(Name(quoted)) == name {
			found = value
		}
	}
	return found
}

// Name unquotes a name that Members yielded.
func Name(quoted []byte) []byte {
	if bytes.IndexByte(quoted, '\\') < 0 {
		return quoted[1 : len(quoted)-1]
	}
	name, _ := jsontext.AppendUnquote(nil, quoted) // a lone surrogate becomes U+FFFD
	return name
}

// Text returns the text of a value that is a string.
func Text(value []byte) (text string, ok bool) {
	if len(value) == 0 || value[0] != '"' {
		return "", false
	}
	return string(Name(value)), true
}

// next splits text into its first name or value, and the rest. At the end of an object, item is empty.
func next(text []byte) (item, rest []byte) {
	start := 0
	for start < len(text) && (text[start] <= ' ' || text[start] == ',' || text[start] == ':') {
		start++
	}
	depth := 0
	for i := start; i < len(text); i++ {
		switch c := text[i]; {
		case c == '"':
			i = closingQuote(text, i)
		case c == '{' || c == '[':
			depth++
			continue
		case depth > 0 && (c == '}' || c == ']'):
			depth--
		case depth == 0 && (c <= ' ' || c == ',' || c == '}'):
			return text[start:i], text[i:]
		default:
			continue
		}
		if depth == 0 {
			return text[start : i+1], text[i+1:]
		}
	}
	return text[start:], nil
}

// closingQuote returns the index of the quote that closes the string whose opening quote is at the index at.
func closingQuote(text []byte, at int) int {
	for {
		distance := bytes.IndexByte(text[at+1:], '"')
		if distance < 0 {
			return len(text) - 1
		}
		at += 1 + distance
		escapes := 0
		for text[at-1-escapes] == '\\' {
			escapes++
		}
		if escapes%2 == 0 {
			return at
		}
	}
}

// Strings returns the items of an array of strings. A missing value has none.
func Strings(value []byte) (items []string, err error) {
	if !IsAbsent(value) {
		err = json.Unmarshal(value, &items)
	}
	return items, err
}

// AppendString appends text as a JSON string.
func AppendString(dst []byte, text string) []byte {
	dst, _ = jsontext.AppendQuote(dst, text) // a byte that is not UTF-8 becomes U+FFFD
	return dst
}
