package format

import (
	"net/http"
	"time"

	"github.com/ledgerhook/ledgerhook/internal/events/eventlog"
	"github.com/ledgerhook/ledgerhook/internal/platform/rawjson"
)

// RenderHook serializes the entry for a transaction hook, and sets the hook's headers. The body is signed with the
// same scheme as the Blnk format.
func RenderHook(id, hookType string, entry *eventlog.Entry, header http.Header) []byte {
	header["X-Hook-Id"], header["X-Hook-Type"] = []string{id}, []string{hookType}
	transaction := rawjson.Field(entry.Event.Data, "transaction_id")
	if len(transaction) == 0 || transaction[0] != '"' {
		transaction = []byte(`""`)
	}
	body := make([]byte, 0, len(entry.Event.Data)+256)
	body = append(body, `{"event":"`+entry.Event.Type+`","hook_type":"`+hookType+`","transaction_id":`...)
	body = appendStringified(body, transaction)
	body = entry.Time().UTC().AppendFormat(append(body, `,"timestamp":"`...), time.RFC3339Nano)
	body = appendStringified(append(body, `","data":`...), entry.Event.Data)
	return append(body, '}')
}
