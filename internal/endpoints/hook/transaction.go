package hook

import (
	"crypto/rand"
	"strings"
	"time"

	"github.com/ledgerhook/ledgerhook/internal/platform/field"
	"github.com/ledgerhook/ledgerhook/internal/platform/rawjson"
	"github.com/ledgerhook/ledgerhook/pkg/event"
)

// CheckEvent returns the event that is sent to blocking hooks to ask about a transaction. Each check gets its own
// id, because asking twice must produce two responses.
func CheckEvent(transaction []byte) (event.Event, error) {
	e := event.Event{Source: "ledgerhook/check", ID: rand.Text(), Type: PreEvent(""), Time: time.Now().UTC(), Data: transaction}
	if err := e.Validate(); err != nil {
		return event.Event{}, field.Rename(err, "data", "transaction")
	}
	if !rawjson.IsObject(transaction) {
		return event.Event{}, field.Invalid("transaction", "must be a JSON object")
	}
	if meta := rawjson.Field(transaction, "meta_data"); !rawjson.IsAbsent(meta) && !rawjson.IsObject(meta) {
		return event.Event{}, field.Invalid("meta_data", "must be an object")
	}
	status, _ := rawjson.Text(rawjson.Field(transaction, "status"))
	e.Type = PreEvent(status)
	return e, nil
}

// PreEvent returns the event type that a PRE_TRANSACTION hook is sent for a transaction with the given status.
func PreEvent(status string) string {
	if strings.EqualFold(status, "scheduled") {
		return "transaction.scheduled"
	}
	return "transaction.queued"
}
