package format

import (
	"bytes"
	"fmt"
	"strconv"
	"unicode/utf16"
	"unicode/utf8"
)

// appendStringified appends valid JSON as JavaScript's JSON.stringify would serialize it after JSON.parse, except
// where that would change a number's value or the order of keys. Many receivers verify the signature against that
// serialization. Empty text is appended as null.
func appendStringified(dst, text []byte) []byte {
	if len(text) == 0 {
		return append(dst, "null"...)
	}
	// Most text is already in that form, and is copied in long runs.
	copied := 0
	for i := 0; i < len(text); {
		start := i
		switch c := text[i]; {
		case c == '"':
			var escapes bool
			i, escapes = endOfString(text, i)
			if escapes {
				dst, copied = appendString(append(dst, text[copied:start]...), text[start:i]), i
			}
		case c == '-' || isDigit(c):
			plain := c != '-'
			i++
			for ; i < len(text) && (isDigit(text[i]) || bytes.IndexByte([]byte(".eE+-"), text[i]) >= 0); i++ {
				plain = plain && isDigit(text[i])
			}
			if !plain {
				dst, copied = appendNumber(append(dst, text[copied:start]...), text[start:i]), i
			}
		case c <= ' ':
			i++
			dst, copied = append(dst, text[copied:start]...), i
		default:
			i++
		}
	}
	return append(dst, text[copied:]...)
}

// endOfString returns the index after the string that opens at start.
func endOfString(text []byte, start int) (end int, escapes bool) {
	end = start + 1
	for ; text[end] != '"'; end++ {
		if text[end] == '\\' {
			end, escapes = end+1, true
		}
	}
	return end + 1, escapes
}

func appendString(dst, quoted []byte) []byte {
	for {
		plain, rest, found := bytes.Cut(quoted, []byte(`\`))
		dst = append(dst, plain...)
		switch {
		case !found:
			return dst
		case rest[0] == '/':
			dst, quoted = append(dst, '/'), rest[1:]
		case rest[0] != 'u':
			dst, quoted = append(dst, '\\', rest[0]), rest[1:]
		default:
			r := codeUnit(rest[1:5])
			quoted = rest[5:]
			if bytes.HasPrefix(quoted, []byte(`\u`)) {
				if pair := utf16.DecodeRune(r, codeUnit(quoted[2:6])); pair != utf8.RuneError {
					r, quoted = pair, quoted[6:]
				}
			}
			dst = appendRune(dst, r)
		}
	}
}

func codeUnit(digits []byte) rune {
	unit, _ := strconv.ParseUint(string(digits), 16, 16) // the text is valid JSON
	return rune(unit)
}

func appendRune(dst []byte, r rune) []byte {
	const special, letters = "\"\\\b\f\n\r\t", `"\bfnrt`
	if i := bytes.IndexRune([]byte(special), r); i >= 0 {
		return append(dst, '\\', letters[i])
	}
	if r < ' ' || utf16.IsSurrogate(r) {
		return fmt.Appendf(dst, `\u%04x`, r)
	}
	return utf8.AppendRune(dst, r)
}

func isDigit(c byte) bool { return '0' <= c && c <= '9' }
