package portal

import (
	"slices"
	"strings"

	"github.com/ledgerhook/ledgerhook/internal/endpoints/catalogue"
	"github.com/ledgerhook/ledgerhook/pkg/client"
	"github.com/ledgerhook/ledgerhook/pkg/event"
)

// types returns the event types to show to the visitor. It leaves out the notices about endpoints, such as
// endpoint.failing, for a tenant that never gets them.
func (p *Portal) types(v *visit) (catalogue.Types, error) {
	types, err := p.Catalogue.List(v.Context())
	if v.grant.Operator || v.grant.Tenant == event.SystemTenant {
		return types, err
	}
	return slices.DeleteFunc(slices.Clone(types), func(t client.EventType) bool {
		return slices.Contains([]string{"endpoint.failing", "endpoint.disabled", "endpoint.recovered", "delivery.failed"}, t.Name)
	}), err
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
