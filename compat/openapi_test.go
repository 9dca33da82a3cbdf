package main

import (
	"testing"

	"github.com/stretchr/testify/require"
)

const releasedAPI = `{
	"paths": {
		"/v1/keys": {"post": {
			"operationId": "post-keys",
			"parameters": [{"name": "tenant", "in": "query", "schema": {"type": "string"}}],
			"requestBody": {"content": {"application/json": {"schema": {"$ref": "#/components/schemas/KeySpec"}}}},
			"responses": {"201": {"content": {"application/json": {"schema": {"type": "array", "items": {"$ref": "#/components/schemas/Key"}}}}}}
		}}
	},
	"components": {"schemas": {
		"KeySpec": {"type": "object", "required": ["name"], "properties": {
			"name": {"type": "string"}, "note": {"type": "string"}, "wait": {"anyOf": [{"type": "string"}, {"type": "null"}]},
			"limit": {"$ref": "#/components/schemas/Limit"}
		}},
		"Limit": {"type": "object", "properties": {"rate": {"type": "integer"}}},
		"Key": {"type": "object", "required": ["id"], "properties": {
			"id": {"type": "string"},
			"made": {"type": "string", "format": "date-time"},
			"states": {"type": "array", "items": {"type": "string", "enum": ["active", "revoked"]}},
			"uses": {"type": "object", "additionalProperties": {"type": "number"}}
		}},
		"Unused": {"type": "object", "additionalProperties": false}
	}}
}`

func TestTheAPIMayOnlyGrow(t *testing.T) {
	released, err := openAPIFacts([]byte(releasedAPI))
	require.NoError(t, err)
	breaks := func(edited string) (all []string) {
		current, err := openAPIFacts([]byte(edited))
		require.NoError(t, err)
		for part, f := range released {
			all = append(all, compare(stored(t, f), current[part])...)
		}
		return all
	}
	checkEdits(t, releasedAPI, breaks, []edit{
		{old: "/v1/keys", with: "/v2/keys", want: "route POST /v1/keys is gone"},
		{old: `"post"`, with: `"put"`, want: "route POST /v1/keys is gone"},
		{old: "post-keys", with: "create-key", want: "changed from [post-keys] to [create-key]"},
		{old: `"tenant"`, with: `"owner"`, want: "query tenant is gone"},
		{old: `"query"`, with: `"query", "required": true`, want: "requires query tenant"},
		{old: `"requestBody": {`, with: `"requestBody": {"required": true, `, want: "requires a body"},
		{old: `"parameters"`, with: `"security": [{"bearer": []}], "parameters"`, want: "requires a key"},
		{old: `"201"`, with: `"200"`, want: "response 201 application/json is gone"},
		{old: `"Unused"`, with: `"Renamed"`, want: "schema Unused is gone"},
		{old: `"note"`, with: `"comment"`, want: "schema KeySpec: field note is gone"},
		{old: `"made"`, with: `"created"`, want: "schema Key: field made is gone"},
		{old: `"integer"`, with: `"string"`, want: "schema Limit: field rate changed from [integer] to [string]"},
		{old: `"integer"`, with: `["integer", "null"]`, want: "to [integer|null]"},
		{old: "date-time", with: "date", want: "to [string (date)]"},
		{old: `"number"`, with: `"boolean"`, want: "changed from [object of number] to [object of boolean]"},
		{old: `, "revoked"`, with: "", want: `field states value "revoked" is gone`},
		{old: `["name"]`, with: `["name", "note"]`, want: "request KeySpec: requires note"},
		{old: `"properties": {"rate"`, with: `"required": ["rate"], "properties": {"rate"`, want: "request Limit: requires rate"},
		{old: `["id"]`, with: "[]", want: "response Key: always has id is gone"},
		{old: `, {"type": "null"}`, with: "", want: "schema KeySpec: field wait or null is gone"},
		{old: `"note": {"type": "string"}`, with: `"note": {"anyOf": [{"type": "number"}, {"type": "null"}]}`, want: "changed from [string] to [number]"},

		{old: `{"$ref": "#/components/schemas/KeySpec"}`, with: `{"anyOf": [{"$ref": "#/components/schemas/KeySpec"}, {"type": "array"}]}`},
		{old: `["name"]`, with: "[]"},
		{old: `["id"]`, with: `["id", "made"]`},
		{old: `"revoked"`, with: `"revoked", "expired"`},
		{old: `"note":`, with: `"scope": {"type": "object", "required": ["path"], "properties": {"path": {"type": "string"}}}, "note":`},
		{old: `"paths": {`, with: `"paths": {"/v1/new": {"get": {"parameters": [{"name": "id", "in": "query", "required": true}]}},`},
	})
}
