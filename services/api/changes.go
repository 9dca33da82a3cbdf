package api

import (
	"context"
	"net/http"

	"github.com/ledgerhook/ledgerhook/internal/endpoints/vault"
	"github.com/ledgerhook/ledgerhook/internal/ops/changes"
	"github.com/ledgerhook/ledgerhook/internal/platform/backoff"
	"github.com/ledgerhook/ledgerhook/internal/platform/process"
	"github.com/ledgerhook/ledgerhook/internal/web/budget"
	"github.com/ledgerhook/ledgerhook/pkg/client"
)

// onlyWrites is the rule for a route that needs no entry of its own in the record of changes, because it changes
// nothing, or only settings, whose writes are recorded in any case.
func onlyWrites() changes.Rule { return changes.Rule{OnlyWrites: true} }

func changeRoutes(r *router) {
	add(r, operation{
		route: "GET /v1/changes", summary: "List who changed what, newest first", access: tenantKey, lane: budget.Costly,
		query: []string{"tenant", "since", "until", "refused", "cursor", "limit"},
	}, func(c *call, _ *none) (client.ChangePage, error) {
		refused, err := c.flag("refused")
		if err != nil {
			return client.ChangePage{}, err
		}
		query := changes.Query{Since: c.param("since"), Until: c.param("until"), Cursor: c.param("cursor"), Limit: c.param("limit"), Refused: refused}
		return r.changes.List(c.Context(), c.scope(), query)
	})
}

// follow puts an authorized call under the record of changes.
func (r *router) follow(c *call, op *operation) {
	actor, scope := client.Actor{Type: client.ActorMasterKey}, c.scope()
	if c.key != nil {
		actor = client.Actor{Type: client.ActorKey, KeyID: c.key.ID}
	}
	c.trail, c.Request = r.changes.Follow(c.Request, op.route, op.record, actor, scope)
}

// recorded calls handle, after storing the call's own entry if its route has one.
func recorded[In, Out any](r *router, c *call, op *operation, in *In, handle func() (Out, error)) (out Out, err error) {
	if !op.record.HasEntry(c.Method) {
		return handle()
	}
	parameters := changes.Summary(in)
	failure := c.trail.Run(parameters, func() (int, client.ChangeValues) {
		out, err = handle()
		if err != nil {
			return r.explain(err, op).status, nil
		}
		return http.StatusOK, changes.Summary(out)
	})
	if failure != nil {
		return out, failure
	}
	return out, err
}

// recordEncryptionKey records that the process has started with another encryption key than the last one.
func recordEncryptionKey(ctx context.Context, p *process.Process, v *vault.Vault) {
	if v.Lost() != nil {
		return
	}
	startup := changes.Startup{Object: client.Object{Type: changes.EncryptionKey}, Settings: changes.Settings{}, Generated: true}
	changes.Set(startup.Settings, "fingerprint", v.Fingerprint())
	record := changes.NewRecord(p.JetStream, p.Log, 0)
	_ = backoff.Until(ctx, backoff.NewFault(p.Log, "record the encryption key"), func() error { return record.Started(ctx, startup) }) // it fails only if ctx ends
}
