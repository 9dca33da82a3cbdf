package portal

import (
	"github.com/ledgerhook/ledgerhook/internal/events/eventlog"
	"github.com/ledgerhook/ledgerhook/internal/ops/operations"
)

type list[T any] struct {
	Rows  []T
	Pager pager
}

func (p *Portal) listSetAside(v *visit) error {
	found, err := p.Ops.SetAside(v.Context(), operations.Query{Cursor: v.value("cursor")})
	if err != nil {
		return err
	}
	return render(v, "set-aside", "Set aside", list[eventlog.SetAside]{Rows: found.Data, Pager: newPager(v, found.Next)})
}
