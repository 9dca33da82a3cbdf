package relay

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"time"

	"github.com/ledgerhook/ledgerhook/internal/events/intake"
	"github.com/ledgerhook/ledgerhook/internal/platform/field"
	"github.com/ledgerhook/ledgerhook/internal/platform/rawjson"
	"github.com/ledgerhook/ledgerhook/pkg/event"
)

// maxText bounds what is read of a column other than data. It is more than any valid value.
const maxText = 64 << 10

// A mark identifies a row. Its id alone could be used again, in a table that was made anew.
type mark struct {
	ID int64 `json:"id"`
	// Created is in microseconds since 1970.
	Created int64 `json:"at"`
}

// A row is one of the outbox table. A column that is NULL is empty.
type row struct {
	mark
	eventType, tenant, eventID, subject, source string
	data, attributes                            []byte
	// dataSize is in bytes. Data that is too large is not read.
	dataSize int
}

func (r *row) size() int {
	return len(r.data) + len(r.attributes) + len(r.eventType) + len(r.tenant) + len(r.eventID) + len(r.subject) + len(r.source)
}

// event returns the row's tenant and event. Its error names the column that is wrong.
func (r *row) event() (tenant string, e event.Event, err error) {
	tenant = cmp.Or(r.tenant, event.DefaultTenant)
	if err := intake.CheckTenant(tenant); err != nil {
		return "", e, err
	}
	if r.dataSize > event.MaxSize {
		return "", e, field.Invalid("data", "%w", event.ErrTooLarge)
	}
	if e, err = r.readAttributes(); err != nil {
		return "", e, fmt.Errorf("attributes: %w", err)
	}
	e.Type, e.Source, e.Data = r.eventType, cmp.Or(r.source, intake.Source), bytes.TrimSpace(r.data)
	e.Subject = cmp.Or(r.subject, e.Subject)
	e.ID = cmp.Or(r.eventID, fmt.Sprintf("outbox_%d_%d", r.Created, r.ID))
	if e.Time.IsZero() {
		e.Time = time.UnixMicro(r.Created).UTC()
	}
	return tenant, e, field.Rename(e.Validate(), "id", "event_id")
}

// readAttributes returns an event that has the further attributes, and placeholders for the others.
func (r *row) readAttributes() (event.Event, error) {
	if rawjson.IsAbsent(r.attributes) {
		return event.Event{}, nil
	}
	if !rawjson.Valid(r.attributes) || !rawjson.IsObject(r.attributes) {
		return event.Event{}, errors.New("must be a JSON object of up to 64 KiB")
	}
	text := []byte(`{"specversion":"1.0","id":"-","source":"-","type":"-","data":null`)
	for name, value := range rawjson.Members(r.attributes) {
		text = fmt.Appendf(text, ",%s:%s", name, value)
	}
	return event.Parse(append(text, '}'))
}
