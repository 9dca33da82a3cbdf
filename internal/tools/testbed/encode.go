package testbed

import (
	"encoding/binary"
	"strings"
	"unicode/utf16"
)

// Spellings returns text in each of the encodings and line endings in which editors and shells save it, keyed by a
// name for each variant.
func Spellings(text string) map[string][]byte {
	crlf := strings.ReplaceAll(text, "\n", "\r\n")
	wide := func(text string, order binary.AppendByteOrder) (raw []byte) {
		for _, unit := range utf16.Encode([]rune(text)) {
			raw = order.AppendUint16(raw, unit)
		}
		return raw
	}
	var wider []byte
	for _, r := range "\uFEFF" + text {
		wider = binary.LittleEndian.AppendUint32(wider, uint32(r))
	}
	return map[string][]byte{
		"plain":            []byte(text),
		"byte-order mark":  []byte("\uFEFF" + text),
		"CRLF":             []byte(crlf),
		"CR":               []byte(strings.ReplaceAll(text, "\n", "\r")),
		"blank lines":      []byte("\n \n" + strings.ReplaceAll(text, "\n", "\n\n\t\n") + "\n\n"),
		"UTF-16LE":         wide("\uFEFF"+crlf, binary.LittleEndian),
		"UTF-16BE":         wide("\uFEFF"+text, binary.BigEndian),
		"UTF-16LE no mark": wide(text, binary.LittleEndian),
		"UTF-16BE no mark": wide(text, binary.BigEndian),
		"UTF-32LE":         wider,
	}
}
