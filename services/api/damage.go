package api

import (
	"context"
	"errors"
	"net/http"
	"slices"

	"github.com/ledgerhook/ledgerhook/internal/ops/changes"
	"github.com/ledgerhook/ledgerhook/internal/ops/operations"
	"github.com/ledgerhook/ledgerhook/internal/platform/damage"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
)

func damageRoutes(r *router) {
	list := operation{route: "GET /v1/damage", summary: "List what storage has lost, and what was repaired", early: true}
	add(r, list, func(c *call, _ *none) (page operations.Page[damage.Incident], err error) {
		page.Data, err = r.currentDamage(c.Context())
		return page, err
	})
	accept := operation{route: "POST /v1/damage/accept", summary: "Record that the operator knows of damage, and end the stop that it caused", early: true, slow: true}
	accept.record = changes.Rule{Action: "damage.accept", Object: changes.Installation}
	add(r, accept, func(c *call, request *damage.AcceptRequest) (damage.Acceptance, error) {
		return r.acceptDamage(c.Context(), request)
	})
}

// currentDamage checks the streams first. While a cluster cannot say yet whether something is lost, it returns what
// is on record, so that this can still be read and accepted.
func (r *router) currentDamage(ctx context.Context) (damage.Incidents, error) {
	failure := r.process.Damage.Check(ctx)
	all, err := r.process.Damage.All(ctx)
	if len(all.Open()) == 0 {
		err = errors.Join(err, failure)
	}
	return all, err
}

func (r *router) acceptDamage(ctx context.Context, request *damage.AcceptRequest) (done damage.Acceptance, err error) {
	all, err := r.currentDamage(ctx)
	if err != nil {
		return done, err
	}
	for _, id := range request.IDs {
		if !slices.ContainsFunc(all, func(i damage.Incident) bool { return i.ID == id }) {
			return done, refuse(http.StatusNotFound, "there is no incident %.40q; nothing was accepted", id)
		}
	}
	for _, i := range all.Open() {
		if len(request.IDs) > 0 && !slices.Contains(request.IDs, i.ID) {
			continue
		}
		if i.Outcome == damage.Stopped && !request.AsIs {
			if err := r.makeSafe(ctx, i.Stream, &done); err != nil {
				return done, err
			}
		}
		if i, err = r.process.Damage.Accept(ctx, i.ID); err != nil {
			return done, err
		}
		done.Accepted = append(done.Accepted, i)
	}
	return done, nil
}

// makeSafe takes out of use whatever in a stopped stream may have gone back to an older state.
func (r *router) makeSafe(ctx context.Context, stream string, done *damage.Acceptance) error {
	return store.Contend(ctx, func() (err error) {
		var n int
		switch stream {
		case damage.Endpoints:
			n, err = r.process.Registry.DisableAll(ctx, "storage was damaged, so its settings may be former ones; check them, and then turn it on again")
			done.Disabled += n
		case damage.Keys:
			n, err = r.keys.RevokeAll(ctx)
			done.Revoked += n
		}
		return err
	})
}
