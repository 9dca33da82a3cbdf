package intake

import (
	"crypto/sha256"
	"encoding/hex"
	"strings"

	"github.com/ledgerhook/ledgerhook/internal/balances/monitor"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/hook"
	"github.com/ledgerhook/ledgerhook/internal/events/eventlog"
	"github.com/ledgerhook/ledgerhook/internal/platform/field"
	"github.com/ledgerhook/ledgerhook/pkg/event"
)

// Blnk reads the body of a stock Blnk's global webhook or hook request. Its
// error is an *event.FieldError.
//
// Blnk sends no event id, so this function derives one. The id is chosen so that the log treats these as
// duplicates: a request that Blnk retries, a rejection that Blnk sends twice, and a hook and a webhook about the
// same transaction.
func Blnk(body []byte) (event.Event, error) {
	fields, err := readObject(body)
	if err != nil {
		return event.Event{}, err
	}
	// Errors are ignored here: data that is not an object, or that has no transaction_id, is simply not about a
	// transaction.
	data, _ := readObject(fields["data"])
	transaction, _ := data.text("transaction_id")

	if fields["hook_type"] != nil {
		eventType, err := hookEvent(fields, data)
		if err != nil {
			return event.Event{}, err
		}
		fields["event"] = []byte(`"` + eventType + `"`)
		if transaction == "" {
			transaction, _ = fields.text("transaction_id")
		}
	}
	e, err := fields.event("event")
	if err != nil {
		return event.Event{}, err
	}
	e.Source = eventlog.BlnkSource
	switch {
	case e.Type == monitor.AlertType:
		// Every alert of a monitor has the same body, but each is a new event, so the id cannot be derived from
		// the body.
		e.ID = randomID()
	case strings.HasPrefix(e.Type, "transaction.") && transaction != "":
		e.ID = e.Type + ":" + transaction
	default:
		sum := sha256.Sum256(body)
		e.ID = e.Type + ":" + hex.EncodeToString(sum[:16])
	}
	return e, field.Rename(e.Validate(), "id", "data.transaction_id")
}

func hookEvent(fields, data object) (string, error) {
	hookType, err := fields.text("hook_type")
	if err != nil {
		return "", err
	}
	status, _ := data.text("status")
	status = strings.ToLower(status)
	switch {
	case hookType == hook.Pre:
		return hook.PreEvent(status), nil
	case hookType != hook.Post:
		return "", field.Invalid("hook_type", "%.40q is neither %s nor %s", hookType, hook.Pre, hook.Post)
	case event.ValidateType(status) != nil || strings.ContainsAny(status, ".:/"):
		return "", field.Invalid("data.status", "must be a word such as APPLIED")
	default:
		return "transaction." + status, nil
	}
}
