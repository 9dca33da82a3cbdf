package contentfilter

import (
	"bytes"
	"iter"
)

func trimSpace(text []byte) []byte { return bytes.Trim(text, " \t\r\n") }

func isArray(text []byte) bool { return len(text) > 0 && text[0] == '[' }

// items yields the items of a valid JSON array, as slices of it. For any other value it yields nothing.
func items(array []byte) iter.Seq[[]byte] {
	return func(yield func([]byte) bool) {
		if !isArray(array) {
			return
		}
		start, depth, inString := 1, 0, false
		for i := 1; i < len(array); i++ {
			switch c := array[i]; {
			case inString && c == '\\':
				i++
			case c == '"':
				inString = !inString
			case inString:
			case c == '[' || c == '{':
				depth++
			case depth > 0 && (c == ']' || c == '}'):
				depth--
			case depth == 0 && (c == ',' || c == ']'):
				item := trimSpace(array[start:i])
				if len(item) == 0 || !yield(item) {
					return
				}
				start = i + 1
			}
		}
	}
}
