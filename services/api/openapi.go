package api

import (
	"cmp"
	"encoding/json"
	"fmt"
	"math/big"
	"net/http"
	"path"
	"reflect"
	"regexp"
	"strconv"
	"strings"

	"github.com/danielgtaylor/huma/v2"
)

// serveOpenAPI describes the routes that have been added, from their declarations.
func serveOpenAPI(r *router, config *Config) error {
	schemas := huma.NewMapRegistry("#/components/schemas/", schemaName)
	schemas.RegisterTypeAlias(reflect.TypeFor[big.Int](), reflect.TypeFor[int]())
	document := &huma.OpenAPI{
		OpenAPI: "3.1.0",
		Info:    &huma.Info{Title: "Ledgerhook", Version: "1"},
		Components: &huma.Components{Schemas: schemas, SecuritySchemes: map[string]*huma.SecurityScheme{
			"bearer": {Type: "http", Scheme: "bearer"},
			"blnk":   {Type: "apiKey", In: "header", Name: "X-Blnk-Key"},
		}},
	}
	if public := config.PublicURL.Get(); public != nil {
		document.Servers = []*huma.Server{{URL: strings.TrimSuffix(public.String(), "/")}}
	}
	completed := map[reflect.Type]bool{}
	for _, op := range r.operations {
		described := describe(op, schemas)
		addOtherBodies(op.route, described, schemas)
		addOtherValues(op.in, schemas, completed)
		document.AddOperation(described)
	}
	for _, schema := range schemas.Map() {
		if schema.AdditionalProperties == false {
			schema.AdditionalProperties = nil // a later release may add fields
		}
		for _, property := range schema.Properties {
			if property.Type == huma.TypeInteger {
				property.Format = "" // an amount can be beyond 64 bits
			}
		}
	}
	text, err := json.Marshal(document)
	if err != nil {
		return fmt.Errorf("describe the API: %w", err)
	}
	r.mux.HandleFunc("GET /openapi.json", func(w http.ResponseWriter, _ *http.Request) {
		writeJSON(w, http.StatusOK, json.RawMessage(text))
	})
	return nil
}

func describe(op operation, schemas huma.Registry) *huma.Operation {
	method, route, _ := strings.Cut(strings.ReplaceAll(op.route, "...}", "}"), " ")
	content := func(t reflect.Type) map[string]*huma.MediaType {
		return map[string]*huma.MediaType{jsonMedia: {Schema: schemas.Schema(t, true, "")}}
	}
	failure := reflect.TypeFor[problem]()
	if op.blnk != nil {
		failure = reflect.TypeFor[blnkProblem]()
	}
	status := cmp.Or(op.status, http.StatusOK)
	id := strings.Join(regexp.MustCompile(`[a-z0-9]+`).FindAllString(strings.ToLower(op.route), -1), "-")
	described := &huma.Operation{
		Method: method, Path: route, Summary: op.summary, OperationID: id,
		Responses: map[string]*huma.Response{
			strconv.Itoa(status): {Description: http.StatusText(status), Content: content(op.out)},
			"default":            {Description: "An error", Content: content(failure)},
		},
	}
	if op.in != reflect.TypeFor[none]() {
		described.RequestBody = &huma.RequestBody{Content: content(op.in)}
	}
	parameter := func(name, in string) {
		described.Parameters = append(described.Parameters, &huma.Param{Name: name, In: in, Required: in == "path", Schema: parameterSchema(name)})
	}
	for _, match := range regexp.MustCompile(`\{(\w+)\}`).FindAllStringSubmatch(route, -1) {
		parameter(match[1], "path")
	}
	for _, name := range op.query {
		parameter(name, "query")
	}
	for _, name := range op.headers {
		parameter(name, "header")
	}
	if op.access == open {
		return described
	}
	if !strings.Contains(route, "{tenant}") {
		parameter(tenantHeader, "header")
	}
	described.Security = []map[string][]string{{"bearer": {}}, {"blnk": {}}}
	described.Description = "Needs the master key."
	if op.access == tenantKey {
		described.Description = fmt.Sprintf("Takes the master key, or a key of the tenant with the scope %s.", op.neededScope())
	}
	return described
}

// schemaName puts the package before a name that means nothing alone, such as View.
func schemaName(t reflect.Type, hint string) string {
	t = pointedTo(t)
	name := huma.DefaultSchemaNamer(t, hint)
	switch owner := path.Base(t.PkgPath()); name {
	case "View", "Spec", "Progress", "Report", "Account", "Standing", "Incident":
		return strings.ToUpper(owner[:1]) + owner[1:] + name
	case "Range":
		return "AuditRange"
	case "Status":
		if owner == "source" {
			return "SourceStatus"
		}
		return name
	case "ImportRequest":
		return strings.ToUpper(owner[:1]) + owner[1:] + name
	case "Hook":
		return "HookView"
	default:
		return name
	}
}
