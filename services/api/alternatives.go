package api

import (
	"encoding/json"
	"reflect"
	"strings"
	"time"

	"github.com/danielgtaylor/huma/v2"

	"github.com/ledgerhook/ledgerhook/pkg/client"
	"github.com/ledgerhook/ledgerhook/pkg/event"
)

// A Go type gives a schema one shape, but some requests may have several. This file adds the others to the OpenAPI
// document. The first alternative is always the released one, which is how `make compat` finds it.

const jsonMedia = "application/json"

// cloudEvent describes a CloudEvent in structured mode.
type cloudEvent struct {
	SpecVersion     string          `json:"specversion" enum:"1.0"`
	ID              string          `json:"id"`
	Source          string          `json:"source"`
	Type            string          `json:"type"`
	Subject         *string         `json:"subject,omitzero"`
	Time            *time.Time      `json:"time,omitzero"`
	DataSchema      *string         `json:"dataschema,omitzero"`
	DataContentType *string         `json:"datacontenttype,omitzero"`
	Data            json.RawMessage `json:"data,omitzero"`
	DataBase64      *string         `json:"data_base64,omitzero" doc:"JSON in base64, in place of data."`
}

// blnkHookCall describes what Blnk sends to a hook.
type blnkHookCall struct {
	HookType      string          `json:"hook_type" enum:"PRE_TRANSACTION,POST_TRANSACTION"`
	TransactionID string          `json:"transaction_id,omitzero"`
	Timestamp     time.Time       `json:"timestamp,omitzero"`
	Data          json.RawMessage `json:"data"`
}

func anyOf(alternatives ...*huma.Schema) *huma.Schema { return &huma.Schema{AnyOf: alternatives} }
func arrayOf(item *huma.Schema) *huma.Schema          { return &huma.Schema{Type: huma.TypeArray, Items: item} }
func plain(name string) *huma.Schema                  { return &huma.Schema{Type: name} }

// addOtherBodies completes the description of the two routes that read their bodies themselves.
func addOtherBodies(route string, described *huma.Operation, schemas huma.Registry) {
	switch route {
	case publishRoute:
		content := described.RequestBody.Content
		short, structured := content[jsonMedia].Schema, schemas.Schema(reflect.TypeFor[cloudEvent](), true, "")
		schemas.SchemaFromRef(structured.Ref).AdditionalProperties = true // the extensions
		data := anyOf(&huma.Schema{Type: huma.TypeObject, AdditionalProperties: true}, arrayOf(&huma.Schema{}),
			plain(huma.TypeString), plain(huma.TypeNumber), plain(huma.TypeBoolean), plain("null"))
		data.Description = "The event's data alone. This is allowed only in binary mode, with the ce- headers."
		content[jsonMedia].Schema = anyOf(short, structured, arrayOf(anyOf(short, structured)), data)
		content[event.ContentType] = &huma.MediaType{Schema: structured}
		content["application/cloudevents-batch+json"] = &huma.MediaType{Schema: arrayOf(structured)}

		receipt := described.Responses["202"].Content[jsonMedia]
		receipt.Schema = anyOf(receipt.Schema, arrayOf(receipt.Schema))
		receipt.Schema.Description = "A receipt, or for an array of events an array of receipts."
	case blnkRoute:
		body := described.RequestBody.Content[jsonMedia]
		body.Schema = anyOf(body.Schema, schemas.Schema(reflect.TypeFor[blnkHookCall](), true, ""))
	}
}

// parameterSchema returns the schema of a parameter. Any parameter is text in a URL, but a client that has a number
// or a boolean must be able to pass it as one.
func parameterSchema(name string) *huma.Schema {
	switch name {
	case "limit", "sequence", "from_seq", "to_seq", "cursor", "after":
		return anyOf(plain(huma.TypeString), plain(huma.TypeInteger))
	case "wait":
		return anyOf(plain(huma.TypeString), plain(huma.TypeNumber))
	case "signed", "forwards", "read_only":
		return anyOf(plain(huma.TypeString), plain(huma.TypeBoolean))
	default:
		return plain(huma.TypeString)
	}
}

// addOtherValues finds the fields of a request type, at any depth, that take more than they give in a response.
func addOtherValues(t reflect.Type, schemas huma.Registry, done map[reflect.Type]bool) {
	t = pointedTo(t)
	if t.Kind() != reflect.Struct || done[t] {
		return
	}
	done[t] = true
	schema := schemas.Map()[schemaName(t, "")]
	if schema == nil {
		return
	}
	for _, field := range reflect.VisibleFields(t) {
		name, _, _ := strings.Cut(field.Tag.Get("json"), ",")
		property := schema.Properties[name]
		if property == nil {
			continue
		}
		switch pointedTo(field.Type) {
		case reflect.TypeFor[client.Seconds]():
			schema.Properties[name] = anyOf(property, &huma.Schema{Type: huma.TypeString, Description: `A duration such as "500ms".`})
		case reflect.TypeFor[client.Schedule]():
			schema.Properties[name] = anyOf(property, arrayOf(anyOf(plain(huma.TypeString), plain(huma.TypeNumber))))
		default:
			addOtherValues(field.Type, schemas, done)
		}
	}
}

func pointedTo(t reflect.Type) reflect.Type {
	for t.Kind() == reflect.Pointer {
		t = t.Elem()
	}
	return t
}
