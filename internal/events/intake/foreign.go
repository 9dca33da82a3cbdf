package intake

import (
	"bytes"
	"errors"
	"fmt"

	"github.com/ledgerhook/ledgerhook/pkg/event"
)

// rightForm ends the message for input that is not events at all.
const rightForm = `write each event as JSON on a line of its own, such as {"event":"transaction.applied","eventId":"txn_1:applied","data":{"transaction_id":"txn_1"}}`

// CheckKind returns an error that names the kind of file, if raw is of one that people mistake for a file of events.
// Call it before the text is decoded, because some of those kinds are not text.
func CheckKind(raw []byte) error {
	for _, kind := range []struct{ start, name string }{
		{start: "PK\x03\x04", name: "a spreadsheet (.xlsx or .ods) or a zip archive"},
		{start: "\xD0\xCF\x11\xE0", name: "an Excel spreadsheet (.xls)"},
		{start: "%PDF-", name: "a PDF document"},
		{start: "PAR1", name: "a Parquet file"},
	} {
		if bytes.HasPrefix(raw, []byte(kind.start)) {
			return fmt.Errorf("this is %s, and not JSON; %s", kind.name, rightForm)
		}
	}
	if bytes.HasPrefix(raw, []byte("\x1F\x8B")) {
		return errors.New("this is compressed with gzip; unpack it first, as in 'gunzip -c FILE | ledgerhook publish'")
	}
	return nil
}

// checkText is CheckKind for decoded text. It judges by the first line, and lets through whatever may be JSON.
func checkText(text []byte) error {
	text = bytes.TrimLeft(text, " \t\r\n\uFEFF")
	if end := bytes.IndexAny(text, "\r\n"); end >= 0 {
		text = text[:end]
	}
	switch {
	case len(text) == 0 || text[0] == '{' || text[0] == '[':
		return nil
	case text[0] == '<':
		return errors.New("this looks like XML or HTML, and not JSON; " + rightForm)
	case bytes.ContainsAny(text, ",;\t|") && !bytes.ContainsAny(text, "{}"):
		return errors.New("this looks like a CSV file or another table, and not JSON; " + rightForm)
	default:
		return nil
	}
}

// checkBare returns an error for an object that is an event's data without the event around it.
func (o object) checkBare() error {
	if o["event"] != nil || o["data"] != nil {
		return nil
	}
	for name := range o {
		if isSpecVersion(name) {
			return nil
		}
	}
	if o["transaction_id"] == nil && o["precise_amount"] == nil && (o["amount"] == nil || o["id"] != nil) {
		return nil
	}
	return &event.FieldError{Err: errors.New(`this looks like a transaction without an event around it; ` +
		`make it the data of one, as in {"event":"transaction.applied","eventId":"txn_1:applied","data":{"transaction_id":"txn_1"}}`)}
}
