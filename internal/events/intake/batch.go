package intake

import (
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/ledgerhook/ledgerhook/internal/platform/field"
	"github.com/ledgerhook/ledgerhook/pkg/event"
)

// The limits of a batch in one request.
const (
	MaxBatch     = 1000
	MaxBatchSize = 8 << 20
)

// ErrBatchTooLarge is wrapped by the error for a batch of more than MaxBatch events.
var ErrBatchTooLarge = errors.New("a batch holds at most 1,000 events and 8 MiB")

// Batch reads a JSON array of events, each in a form that Event accepts. Its error is an *event.FieldError whose
// field starts with the index of the bad event, as in "[2].type".
func Batch(text []byte) ([]event.Event, error) {
	decoder := newDecoder(text)
	if token, err := decoder.ReadToken(); err != nil || token.Kind() != '[' {
		return nil, field.Invalid("", "the batch is not a JSON array")
	}
	events := []event.Event{}
	for decoder.PeekKind() != ']' {
		value, err := readValue(decoder, text)
		if err != nil {
			return nil, notJSON(decoder, err)
		}
		if len(events) == MaxBatch {
			return nil, &event.FieldError{Err: ErrBatchTooLarge}
		}
		e, err := Event(value)
		if wrong, ok := errors.AsType[*event.FieldError](err); ok {
			return nil, &event.FieldError{Field: strings.TrimSuffix(fmt.Sprintf("[%d].%s", len(events), wrong.Field), "."), Err: wrong.Err}
		}
		events = append(events, e)
	}
	if _, err := decoder.ReadToken(); err != nil {
		return nil, notJSON(decoder, err)
	}
	if _, err := decoder.ReadToken(); !errors.Is(err, io.EOF) {
		return nil, field.Invalid("", "text follows the batch")
	}
	return events, nil
}
