package intake

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/ledgerhook/ledgerhook/internal/platform/textfile"
	"github.com/ledgerhook/ledgerhook/pkg/event"
)

const (
	// MaxFile is the size in bytes of the largest file of events. The whole file is checked before any event is
	// published.
	MaxFile = 256 << 20

	maxProblems = 20
)

// A Numbered is an event with the line of the file on which it starts.
type Numbered struct {
	Event event.Event
	Line  int
}

// File reads events from text in UTF-8: one JSON object, an array of them, JSON
// Lines, or any of those one after another. Its error names each bad line, up to 20.
func File(text []byte) ([]Numbered, error) {
	if err := checkText(text); err != nil {
		return nil, err
	}
	f := file{text: text, line: 1}
	for start := 0; start < len(text) && len(f.problems) < maxProblems; {
		start = f.readFrom(start)
	}
	if len(f.problems) >= maxProblems {
		f.problems = append(f.problems, errors.New("the rest was not checked"))
	}
	if err := errors.Join(f.problems...); err != nil {
		return nil, err
	}
	return f.events, nil
}

// SharedIDs returns a warning for each of the first 20 events that has the id of an earlier, different event. The log
// takes such an event for a duplicate, and keeps only the earlier one.
func SharedIDs(events []Numbered) (warnings []string) {
	type identity struct{ source, id string }
	first := make(map[identity]*Numbered, len(events))
	for i, e := range events {
		of := identity{source: e.Event.Source, id: e.Event.ID}
		earlier := first[of]
		switch {
		case earlier == nil:
			first[of] = &events[i]
		case earlier.Event.Type == e.Event.Type && bytes.Equal(compact(earlier.Event.Data), compact(e.Event.Data)):
		case len(warnings) == maxProblems:
			return append(warnings, "further events share an id, and are not listed")
		default:
			warnings = append(warnings, fmt.Sprintf("line %d has the id %.80q of a different event on line %d, so it counts as a duplicate "+
				"and is not delivered; give it an id of its own, and publish it again", e.Line, of.id, earlier.Line))
		}
	}
	return warnings
}

func compact(data []byte) []byte {
	var text bytes.Buffer
	if json.Compact(&text, data) != nil {
		return data
	}
	return text.Bytes()
}

type file struct {
	text     []byte
	events   []Numbered
	problems []error

	// counted is the offset in text up to which lines have been counted, and line is the line number at that
	// offset.
	line, counted int
}

// readFrom reads one event or one array, and returns the offset at which to go on.
func (f *file) readFrom(start int) int {
	// Joining files with cat leaves their byte-order marks between the lines.
	text := bytes.TrimLeft(f.text[start:], " \t\r\n\uFEFF")
	start = len(f.text) - len(text)
	decoder := newDecoder(text)
	var err error
	switch {
	case len(text) == 0:
	case text[0] == '[':
		_, err = decoder.ReadToken()
		for err == nil && decoder.PeekKind() != ']' && len(f.problems) < maxProblems {
			err = f.readEvent(decoder, text, start)
		}
		if err == nil {
			_, err = decoder.ReadToken()
		}
	default:
		err = f.readEvent(decoder, text, start)
	}
	if err != nil {
		return f.recover(start, notJSON(decoder, err))
	}
	return start + int(decoder.InputOffset())
}

func (f *file) readEvent(decoder *jsontext.Decoder, text []byte, start int) error {
	value, err := readValue(decoder, text)
	if err != nil {
		return err
	}
	line := f.lineAt(start + int(decoder.InputOffset()) - len(value))
	if e, err := Event(value); err != nil {
		f.problems = append(f.problems, fmt.Errorf("line %d: %w", line, err))
	} else {
		f.events = append(f.events, Numbered{Event: e, Line: line})
	}
	return nil
}

// recover records the JSON syntax error in the value that begins at start, and returns the offset at which to
// continue. In JSON Lines, the error is reported for the line on which the value starts, even if the decoder only
// noticed it on the next line, and checking continues on that next line. After an error in an array, or in an
// object that spans lines, the rest of the text is skipped.
func (f *file) recover(start int, err error) int {
	at := start
	if syntax, ok := errors.AsType[*syntaxError](err); ok {
		at, err = start+syntax.offset, fmt.Errorf("not valid JSON: %w", syntax.cause)
	}
	next := len(f.text)
	if end := bytes.IndexAny(f.text[start:], "\r\n"); end >= 0 {
		next = start + end
	}
	first, rest := bytes.TrimSpace(f.text[start:next]), bytes.TrimSpace(f.text[next:])
	spansLines := len(first) == 1 || (len(rest) > 0 && rest[0] != '{')
	if first[0] == '[' || (first[0] == '{' && spansLines) {
		f.problems = append(f.problems, fmt.Errorf("line %d: %w", textfile.Line(f.text, at), err))
		return len(f.text)
	}
	if at >= next {
		err = fmt.Errorf("not valid JSON: %w", io.ErrUnexpectedEOF)
	}
	f.problems = append(f.problems, fmt.Errorf("line %d: %w", f.lineAt(start), err))
	return next
}

// lineAt returns the line number of an offset. The offset must not be smaller than that of the previous call.
func (f *file) lineAt(offset int) int {
	f.line += textfile.Line(f.text[f.counted:], offset-f.counted) - 1
	f.counted = offset
	return f.line
}
