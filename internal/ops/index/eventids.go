package index

import (
	"slices"

	"github.com/ledgerhook/ledgerhook/internal/events/eventlog"
	"github.com/ledgerhook/ledgerhook/internal/platform/rawjson"
)

// IDs are the values by which Find finds an event. One that the event does not have is empty. Adding a field needs a
// new layout, because an existing file would otherwise report that its events do not have the value.
type IDs struct {
	Event, Webhook string
	// Transaction, Data and Reference are the members transaction_id, id and reference of the event's data.
	Transaction, Data, Reference string
}

// IDsOf returns an event's IDs. A member that is a number counts with its digits as they were published.
func IDsOf(entry *eventlog.Entry) IDs {
	ids := IDs{Event: entry.Event.ID, Webhook: entry.WebhookID}
	for name, value := range rawjson.Members(entry.Event.Data) {
		switch string(rawjson.Name(name)) {
		case "transaction_id":
			ids.Transaction = idOf(value)
		case "id":
			ids.Data = idOf(value)
		case "reference":
			ids.Reference = idOf(value)
		}
	}
	return ids
}

func idOf(value []byte) string {
	if len(value) > 0 && (value[0] == '-' || ('0' <= value[0] && value[0] <= '9')) {
		return string(value)
	}
	text, _ := rawjson.Text(value)
	return text
}

func (i IDs) all() [5]string {
	return [...]string{i.Event, i.Webhook, i.Transaction, i.Data, i.Reference}
}

// Has reports whether id is one of the IDs.
func (i IDs) Has(id string) bool {
	all := i.all()
	return id != "" && slices.Contains(all[:], id)
}
