package portal

import (
	"slices"
	"strings"

	"github.com/ledgerhook/ledgerhook/internal/endpoints/catalogue"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/endpoint"
	"github.com/ledgerhook/ledgerhook/pkg/client"
	"github.com/ledgerhook/ledgerhook/pkg/event"
)

// isNotice reports whether a type is one of Ledgerhook's own notices about endpoints.
func isNotice(name string) bool {
	return slices.Contains([]string{"endpoint.failing", "endpoint.disabled", "endpoint.recovered", "delivery.failed"}, name)
}

// types returns the event types to show to the visitor, which may be none. It leaves out the built-in types that the
// operator hides, and the notices about endpoints for a tenant that never gets them.
func (p *Portal) types(v *visit) (catalogue.Types, error) {
	types, err := p.Catalogue.ListWith(v.Context(), func(name string) bool { return isNotice(name) || p.Config.BuiltinTypes.shows(name) })
	if v.grant.Operator || v.grant.Tenant == event.SystemTenant {
		return types, err
	}
	return slices.DeleteFunc(types, func(t client.EventType) bool { return isNotice(t.Name) }), err
}

// typeWarnings warns of each pattern that matches no type. A hidden type counts as a match, but is never suggested.
func (p *Portal) typeWarnings(v *visit, patterns endpoint.Patterns) ([]string, error) {
	shown, err := p.types(v)
	if err != nil {
		return nil, err
	}
	builtin, err := catalogue.Builtin()
	if err != nil {
		return nil, err
	}
	return shown.Warnings(slices.DeleteFunc(slices.Clone(patterns), func(pattern string) bool {
		t, isBuiltin := builtin.First(endpoint.Patterns{pattern})
		return isBuiltin && !isNotice(t.Name)
	})), nil
}

// A family is the event types whose names are the same up to the first dot.
type family struct {
	Name  string
	Types catalogue.Types
}

func families(types catalogue.Types) (all []family) {
	for _, t := range types {
		name, _, _ := strings.Cut(t.Name, ".")
		i := slices.IndexFunc(all, func(f family) bool { return f.Name == name })
		if i < 0 {
			i, all = len(all), append(all, family{Name: name})
		}
		all[i].Types = append(all[i].Types, t)
	}
	return all
}

func (p *Portal) showCatalogue(v *visit) error {
	types, err := p.types(v)
	if err != nil {
		return err
	}
	return render(v, "catalogue", "Event catalogue", families(types))
}
