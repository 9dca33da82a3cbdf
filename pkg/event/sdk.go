package event

import (
	"fmt"

	cloudevents "github.com/cloudevents/sdk-go/v2/event"
)

// FromSDK converts and validates an event of the CloudEvents SDK. Its data must
// be JSON, and keeps its bytes however it was set.
func FromSDK(e cloudevents.Event) (Event, error) {
	if e.Context == nil {
		return Event{}, invalid("specversion", "is required")
	}
	data := e.Data()
	e.DataEncoded, e.DataBase64 = nil, false
	attributes, err := e.MarshalJSON()
	if err != nil {
		return Event{}, fmt.Errorf("encode attributes: %w", err)
	}
	converted, err := Parse(attributes)
	if err != nil {
		return Event{}, err
	}
	converted.Data = data
	return converted, converted.Validate()
}

// SDK converts the event for use with the CloudEvents SDK, with the changes that AppendConforming describes. Read
// the result's data with Data, or with DataAs into a struct: a map rounds large numbers.
func (e Event) SDK() (cloudevents.Event, error) {
	var converted cloudevents.Event
	if err := e.Validate(); err != nil {
		return converted, err
	}
	if err := converted.UnmarshalJSON(e.AppendConforming(nil)); err != nil {
		return converted, fmt.Errorf("convert event: %w", err)
	}
	return converted, nil
}
