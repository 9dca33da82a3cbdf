package main

import (
	"encoding/json"
	"fmt"
	"path"
	"strings"
)

// A document has the parts of an OpenAPI description that clients depend on.
type document struct {
	Paths      map[string]map[string]operation
	Components struct{ Schemas map[string]*schema }
}

type operation struct {
	OperationID string
	Parameters  []struct {
		Name, In string
		Required bool
		Schema   *schema
	}
	RequestBody body
	Responses   map[string]body
	Security    []map[string][]string
}

type body struct {
	Required bool
	Content  map[string]struct{ Schema *schema }
}

type schema struct {
	Ref string `json:"$ref"`
	// Type is a name, or a list of names.
	Type       any
	Format     string
	Enum       []any
	Items      *schema
	Properties map[string]*schema
	Required   []string
	// AnyOf lists alternatives. The first counts as the type, so that others may be added after a released one.
	AnyOf []*schema
	// AdditionalProperties is the schema of a map's values, or else a boolean.
	AdditionalProperties json.RawMessage
}

// element returns the schema of an array's items or of a map's values, or nil.
func (s *schema) element() *schema {
	var values *schema
	if s.Items != nil || json.Unmarshal(s.AdditionalProperties, &values) != nil {
		return s.Items
	}
	return values
}

func (s *schema) typeText() string {
	switch {
	case s != nil && s.Ref != "":
		return path.Base(s.Ref)
	case s != nil && len(s.AnyOf) > 0:
		return s.AnyOf[0].typeText()
	case s == nil || s.Type == nil:
		return "any"
	}
	text := strings.ReplaceAll(strings.Trim(fmt.Sprint(s.Type), "[]"), " ", "|")
	if s.Format != "" {
		text += " (" + s.Format + ")"
	}
	if element := s.element(); element != nil {
		text += " of " + element.typeText()
	}
	return text
}

// An apiReader turns a document into facts.
type apiReader struct {
	document
	routes, schemas, requests, responses facts
}

func openAPIFacts(text []byte) (surface, error) {
	r := apiReader{routes: facts{}, schemas: facts{}, requests: facts{}, responses: facts{}}
	if err := json.Unmarshal(text, &r.document); err != nil {
		return nil, fmt.Errorf("read /openapi.json: %w", err)
	}
	for route, methods := range r.Paths {
		for method, op := range methods {
			r.addRoute("route "+strings.ToUpper(method)+" "+route, &op)
		}
	}
	for name, s := range r.Components.Schemas {
		r.schemas["schema "+name] = s.typeText()
		addMembers(r.schemas, "schema "+name, "", s)
	}
	return surface{routesPart: r.routes, schemasPart: r.schemas, requestsPart: r.requests, responsesPart: r.responses}, nil
}

func (r *apiReader) addRoute(owner string, op *operation) {
	r.routes[owner] = op.OperationID
	for _, p := range op.Parameters {
		if p.In == "path" {
			continue // it is in the route's name
		}
		name := p.In + " " + p.Name
		r.routes.add(owner, name, p.Schema.typeText())
		addMembers(r.routes, owner, name, p.Schema)
		if p.Required {
			r.routes.add(owner, requires+name, "")
		}
	}
	if len(op.Security) > 0 {
		r.routes.add(owner, requires+"a key", "")
	}
	if op.RequestBody.Required {
		r.routes.add(owner, requires+"a body", "")
	}
	for media, content := range op.RequestBody.Content {
		r.addBody(owner, "request "+media, content.Schema)
		r.addRequired(r.requests, "request ", requires, owner, content.Schema)
	}
	for status, response := range op.Responses {
		for media, content := range response.Content {
			r.addBody(owner, "response "+status+" "+media, content.Schema)
			r.addRequired(r.responses, "response ", "always has ", owner+" "+status, content.Schema)
		}
	}
}

func (r *apiReader) addBody(owner, name string, s *schema) {
	r.routes.add(owner, name, s.typeText())
	addMembers(r.routes, owner, name, s)
}

// addMembers records the enum values and the fields of s, down to the next named schema.
func addMembers(f facts, owner, at string, s *schema) {
	if s == nil {
		return
	}
	for i, alternative := range s.AnyOf {
		place := at
		if i > 0 {
			place += " or " + alternative.typeText()
			f.add(owner, strings.TrimSpace(place), "")
		}
		addMembers(f, owner, place, alternative)
	}
	for _, value := range s.Enum {
		f.add(owner, strings.TrimSpace(fmt.Sprintf("%s value %q", at, fmt.Sprint(value))), "")
	}
	for name, property := range s.Properties {
		field := strings.TrimSpace(at + " field " + name)
		f.add(owner, field, property.typeText())
		addMembers(f, owner, field, property)
	}
	addMembers(f, owner, at, s.element())
}

// addRequired records the required fields of s and of every schema within it. The same list means
// opposite things in the two directions: a request's must not grow, and a response's must not shrink.
// An object that has no schema name is named after the place where it is used.
func (r *apiReader) addRequired(f facts, kind, verb, place string, s *schema) {
	if s == nil {
		return
	}
	if s.Ref != "" {
		name := path.Base(s.Ref)
		if _, seen := f[kind+name]; !seen {
			f[kind+name] = ""
			r.addRequired(f, kind, verb, name, r.Components.Schemas[name])
		}
		return
	}
	for _, alternative := range s.AnyOf {
		r.addRequired(f, kind, verb, place, alternative)
	}
	if len(s.Properties) > 0 {
		f[kind+place] = ""
	}
	for _, name := range s.Required {
		f.add(kind+place, verb+name, "")
	}
	for name, property := range s.Properties {
		r.addRequired(f, kind, verb, place+"."+name, property)
	}
	r.addRequired(f, kind, verb, place, s.element())
}
