// Package textfile reads text in the Unicode encodings in which editors and shells save it. It returns an error
// for text that does not decode, instead of guessing.
package textfile

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"
	"unicode/utf16"
	"unicode/utf8"
)

// ReadFile is Read for a named file.
func ReadFile(path string, limit int64) ([]byte, error) {
	file, err := os.Open(path) //nolint:gosec // the operator names the file
	if err != nil {
		return nil, err
	}
	defer file.Close()
	return Read(file, limit)
}

// Read reads all of r and decodes it with Decode. It returns an error if r has more than limit bytes.
func Read(r io.Reader, limit int64) ([]byte, error) {
	raw, err := ReadBytes(r, limit)
	if err != nil {
		return nil, err
	}
	return Decode(raw)
}

// ReadBytes is Read without the decoding. If r is a file on disk that is too large, none of it is read.
func ReadBytes(r io.Reader, limit int64) ([]byte, error) {
	tooLarge := fmt.Errorf("it is larger than %d MiB", limit>>20)
	size := sizeLeft(r)
	if size > limit {
		return nil, tooLarge
	}
	raw := bytes.NewBuffer(make([]byte, 0, size+bytes.MinRead))
	if _, err := raw.ReadFrom(io.LimitReader(r, limit+1)); err != nil {
		return nil, err
	}
	if int64(raw.Len()) > limit {
		return nil, tooLarge
	}
	return raw.Bytes(), nil
}

// sizeLeft returns how much of a file on disk is still to be read, and 0 for any other reader.
func sizeLeft(r io.Reader) int64 {
	file, isFile := r.(*os.File)
	if !isFile {
		return 0
	}
	info, err := file.Stat()
	if err != nil || !info.Mode().IsRegular() {
		return 0
	}
	offset, err := file.Seek(0, io.SeekCurrent)
	if err != nil {
		return 0
	}
	return max(info.Size()-offset, 0)
}

// Decode returns the text in UTF-8, without a byte-order mark. It also reads UTF-16 and UTF-32, which it
// recognizes by a byte-order mark or by the zero bytes in an ASCII first character.
//
// Decode returns an error for invalid input. The usual libraries substitute U+FFFD instead, which would silently
// alter an event.
func Decode(raw []byte) ([]byte, error) {
	if bytes.HasPrefix(raw, []byte{0xFF, 0xFE, 0, 0}) || (len(raw) >= 4 && raw[0] != 0 && raw[1]|raw[2]|raw[3] == 0) {
		return decodeUnits(raw, 4, binary.LittleEndian)
	}
	switch {
	case len(raw) < 2:
	case raw[0] == 0 && raw[1] == 0:
		return decodeUnits(raw, 4, binary.BigEndian)
	case raw[0] == 0xFF && raw[1] == 0xFE, raw[1] == 0:
		return decodeUnits(raw, 2, binary.LittleEndian)
	case raw[0] == 0xFE && raw[1] == 0xFF, raw[0] == 0:
		return decodeUnits(raw, 2, binary.BigEndian)
	}
	if utf8.Valid(raw) {
		return trimMarks(raw), nil
	}
	valid := 0
	for r, size := utf8.DecodeRune(raw); r != utf8.RuneError || size > 1; r, size = utf8.DecodeRune(raw[valid:]) {
		valid += size
	}
	return nil, fmt.Errorf("line %d: the byte 0x%02X is not UTF-8; save the text as UTF-8", Line(raw, valid), raw[valid])
}

func decodeUnits(raw []byte, width int, order binary.ByteOrder) ([]byte, error) {
	if len(raw)%width != 0 {
		return nil, errors.New("it starts as UTF-16 or UTF-32 but ends within a character; save the text as UTF-8")
	}
	next := func() (unit rune) {
		if width == 2 {
			unit = rune(order.Uint16(raw))
		} else {
			unit = rune(order.Uint32(raw)) //nolint:gosec // ValidRune refuses one that wraps
		}
		raw = raw[width:]
		return unit
	}
	text := make([]byte, 0, len(raw)/width)
	for len(raw) > 0 {
		r := next()
		if width == 2 && utf16.IsSurrogate(r) && len(raw) > 0 {
			if pair := utf16.DecodeRune(r, next()); pair != utf8.RuneError {
				r = pair
			}
		}
		if !utf8.ValidRune(r) {
			return nil, fmt.Errorf("line %d: a character is not valid UTF-%d; save the text as UTF-8", Line(text, len(text)), 8*width)
		}
		text = utf8.AppendRune(text, r)
	}
	return trimMarks(text), nil
}

func trimMarks(text []byte) []byte {
	if trimmed := bytes.TrimLeft(text, "\uFEFF"); trimmed != nil {
		return trimmed
	}
	return []byte{}
}

// Line returns the number, from 1, of the line that contains the byte at offset.
// A line ends with LF, CRLF or CR.
func Line(text []byte, offset int) int {
	before := text[:min(offset, len(text))]
	return 1 + bytes.Count(before, []byte("\n")) + bytes.Count(before, []byte("\r")) - bytes.Count(before, []byte("\r\n"))
}
