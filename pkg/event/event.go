// Package event builds, checks and reads the CloudEvents that Ledgerhook carries.
//
// An event's data is JSON text from end to end. It never passes through a float
// or a map, so its keys keep their order and its numbers every digit.
package event

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"time"
)

// The tenants that have a meaning of their own.
const (
	// DefaultTenant owns an event for which no tenant is named.
	DefaultTenant = "default"
	// SystemTenant owns the events that Ledgerhook publishes about itself.
	SystemTenant = "system"
)

// An Event is a CloudEvent 1.0 with JSON data.
type Event struct {
	// ID and Source together identify the event within its tenant. Publishing
	// the pair again is a duplicate, whatever the type and data, so derive the
	// ID from the fact: "txn_123:applied", not "txn_123".
	ID     string
	Source string
	// Type is dotted words of [A-Za-z0-9_:/-], such as "transaction.applied" or "urn:bank:payout/v1".
	Type string

	// The remaining attributes are optional. An event without a Time is dated
	// by the log.
	Subject         string
	Time            time.Time
	DataSchema      string
	DataContentType string
	// Extensions maps a name of [a-z0-9] to a JSON string, number or boolean.
	Extensions map[string]json.RawMessage

	// Data is one JSON value. An event without any is delivered with null.
	Data json.RawMessage
}

// New returns a valid event that happened now. Data that is a json.RawMessage
// or a []byte is taken as JSON text, and anything else is marshalled. Keep
// amounts in an integer, a big.Int, a json.Number or a string.
func New(source, id, eventType string, data any) (Event, error) {
	e := Event{ID: id, Source: source, Type: eventType, Time: time.Now().UTC()}
	switch data := data.(type) {
	case json.RawMessage:
		e.Data = data
	case []byte:
		e.Data = data
	default:
		var text bytes.Buffer
		encoder := json.NewEncoder(&text)
		encoder.SetEscapeHTML(false)
		if err := encoder.Encode(data); err != nil {
			return Event{}, fmt.Errorf("encode data: %w", err)
		}
		e.Data = bytes.TrimSpace(text.Bytes())
	}
	if err := e.Validate(); err != nil {
		return Event{}, err
	}
	return e, nil
}

// WebhookID is the event's identity in a tenant: the Nats-Msg-Id by which the
// log removes duplicates, and the webhook-id header of every delivery.
//
// It is "msg_" and the first 16 bytes, in hex, of the SHA-256 of the tenant,
// source and ID, each preceded by its length in bytes as 8 bytes, big-endian.
// A source or ID that ParseMessage found in quotes is hashed with its quotes.
func (e Event) WebhookID(tenant string) string {
	source, id := e.identity()
	text := make([]byte, 0, 192)
	for _, part := range []string{tenant, source, id} {
		text = binary.BigEndian.AppendUint64(text, uint64(len(part)))
		text = append(text, part...)
	}
	sum := sha256.Sum256(text)
	return "msg_" + hex.EncodeToString(sum[:16])
}

// Extension returns the value of an extension that is a string, and otherwise "".
func (e Event) Extension(name string) string {
	value, _ := unquote(name, e.Extensions[name])
	return value
}
