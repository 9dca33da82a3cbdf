package api

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strconv"
	"time"

	"github.com/ledgerhook/ledgerhook/internal/balances/balance"
	"github.com/ledgerhook/ledgerhook/internal/balances/monitor"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/endpoint"
	"github.com/ledgerhook/ledgerhook/internal/ops/operations"
	"github.com/ledgerhook/ledgerhook/internal/platform/field"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	"github.com/ledgerhook/ledgerhook/pkg/client"
	"github.com/ledgerhook/ledgerhook/pkg/event"
	"github.com/ledgerhook/ledgerhook/streams"
)

// maxCountedSubjects bounds the pairs of tenant and type whose events are counted, since NATS sends them in one message.
const maxCountedSubjects = 50_000

// installationRoutes adds the routes with which an operator looks around: the tenants, their balances and the settings.
func installationRoutes(r *router, config *Config, monitors *monitor.Store, balances *balance.Store) {
	paging := []string{"cursor", "limit"}
	add(r, operation{route: "GET /v1/tenants", summary: "List the tenants by name", query: paging}, func(c *call, _ *none) (client.TenantPage, error) {
		limit, err := c.pageSize()
		if err != nil {
			return client.TenantPage{}, err
		}
		return listTenants(c.Context(), r, monitors, c.param("cursor"), limit)
	})
	add(r, operation{route: "GET /v1/balances", summary: "List the tenant's balances by id", query: paging, slow: true}, func(c *call, _ *none) (balance.Listing, error) {
		limit, err := c.pageSize()
		if err != nil {
			return balance.Listing{}, err
		}
		return balances.List(c.Context(), c.tenant, c.param("cursor"), limit)
	})
	add(r, operation{route: "GET /v1/settings", summary: "Read the settings of the process that responds, without secrets", early: true},
		func(*call, *none) (operations.ProcessSettings, error) {
			if config.Describe == nil {
				return operations.ProcessSettings{}, refuse(http.StatusNotImplemented, "the program that runs this API does not describe its settings")
			}
			return config.Describe(), nil
		})
}

func (c *call) pageSize() (int, error) {
	limit, err := strconv.Atoi(cmp.Or(c.param("limit"), "100"))
	if err != nil || limit < 1 || limit > operations.MaxLongLimit {
		return 0, field.Invalid("limit", "must be from 1 to %d", operations.MaxLongLimit)
	}
	return limit, nil
}

// A census counts what each tenant has.
type census map[string]*client.Tenant

func (c census) of(name string) *client.Tenant {
	if c[name] == nil {
		c[name] = &client.Tenant{Name: name}
	}
	return c[name]
}

func listTenants(ctx context.Context, r *router, monitors *monitor.Store, after string, limit int) (client.TenantPage, error) {
	tenants, page := census{}, client.TenantPage{Data: []client.Tenant{}}
	if err := tenants.countRecords(ctx, r, monitors); err != nil {
		return page, err
	}
	counted, err := tenants.countEvents(ctx, store.NewStream(r.process.JetStream, streams.Log))
	if err != nil {
		return page, err
	}
	if !counted {
		page.Warnings = []string{fmt.Sprintf("the log has more than %d pairs of tenant and type, so events are not counted, "+
			"and tenants that have only events are not listed", maxCountedSubjects)}
	}
	for _, name := range slices.Sorted(maps.Keys(tenants)) {
		if name <= after {
			continue
		}
		if len(page.Data) == limit {
			page.Next = page.Data[limit-1].Name
			break
		}
		page.Data = append(page.Data, *tenants[name])
	}
	return page, nil
}

func (c census) countRecords(ctx context.Context, r *router, monitors *monitor.Store) error {
	endpoints, err := r.process.Registry.Since(ctx, time.Now())
	if err != nil {
		return err
	}
	for _, e := range endpoints.Records {
		switch e.Kind {
		case endpoint.Webhook:
			c.of(e.Tenant).Endpoints++
		case endpoint.Hook:
			c.of(e.Tenant).Hooks++
		}
	}
	all, err := monitors.All(ctx)
	if err != nil {
		return err
	}
	for _, m := range all.Records {
		c.of(m.Tenant).Monitors++
	}
	keys, err := r.keys.CountByTenant(ctx)
	for name, count := range keys {
		c.of(name).Keys = count
	}
	return err
}

// countEvents returns false if the log has too many subjects.
func (c census) countEvents(ctx context.Context, log *store.Stream) (bool, error) {
	info, err := log.Info(ctx)
	if err != nil || info.State.NumSubjects > maxCountedSubjects {
		return false, err
	}
	subjects, err := log.Subjects(ctx, streams.AllEvents)
	if err != nil {
		return false, err
	}
	events := map[string]uint64{}
	for subject, count := range subjects {
		if name, _ := streams.SplitEventSubject(subject); event.ValidateTenant(name) == nil {
			events[c.of(name).Name] += count
		}
	}
	for name, tenant := range c {
		tenant.Events = new(events[name])
	}
	return true, nil
}
