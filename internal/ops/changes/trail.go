package changes

import (
	"cmp"
	"context"
	"errors"
	"net/http"
	"strconv"

	"github.com/ledgerhook/ledgerhook/internal/delivery/replay"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/endpoint"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/vault"
	"github.com/ledgerhook/ledgerhook/internal/ops/operations"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
	"github.com/ledgerhook/ledgerhook/pkg/client"
)

// A Rule says how a route is recorded. Whatever it says, each write to an endpoint, hook, monitor, key or event type
// gets an entry with the old and new values. The zero Rule is the safe one: it gives every request but a GET or HEAD an
// entry of its own as well.
type Rule struct {
	// Action names the request's own entry, which a GET then gets too.
	Action string
	// Object is the type of what the request acts on. For Endpoint and Replay, the {id} of the path says which.
	Object string
	// OnlyWrites is set for a route that does nothing worth recording but such writes, if any. It gets no entry of its
	// own, and Action, if set, names those of the writes.
	OnlyWrites bool
	// HasDryRun is set for a route that changes nothing if its body has "dry_run":true.
	HasDryRun bool
}

// A Recorder records the requests of the API and the portal.
type Recorder struct {
	*Record
	Registry *endpoint.Registry
	Replays  *replay.Store
	Vault    *vault.Vault
	Proxies  Proxies
}

// A Trail records what one request changes.
type Trail struct {
	recorder *Recorder
	request  *http.Request
	rule     Rule
	route    string
	actor    client.Actor
	scope    operations.Scope
}

// Follow returns the request's Trail, and the request with a context under which every write is recorded first.
func (r *Recorder) Follow(request *http.Request, route string, rule Rule, actor client.Actor, scope operations.Scope) (*Trail, *http.Request) {
	actor.Address = r.Proxies.caller(request)
	t := &Trail{recorder: r, rule: rule, route: route, actor: actor, scope: scope}
	t.request = request.WithContext(store.WithWitness(request.Context(), t.witness))
	return t, t.request
}

// witness implements store.Witness.
func (t *Trail) witness(ctx context.Context, w store.Write) (func(error), error) {
	before, after := describe(t.recorder.Vault, w.Bucket, w.Old), describe(t.recorder.Vault, w.Bucket, w.New)
	was, now := compare(before.settings, after.settings)
	if len(was) == 0 && len(now) == 0 {
		return func(error) {}, nil
	}
	d, verb := after, "update"
	if w.Old == nil {
		verb = "create"
	} else if w.New == nil {
		d, verb = before, "delete"
	}
	e := entry{shared: d.shared, Change: client.Change{
		Tenant: d.tenant, Action: d.kind + "." + verb, Actor: t.actor, Object: client.Object{Type: d.kind, ID: w.Key}, Route: t.route, Old: was, New: now,
	}}
	if t.rule.OnlyWrites {
		e.Action = cmp.Or(t.rule.Action, e.Action)
	}
	finish, err := t.recorder.begin(ctx, e)
	if err != nil {
		return nil, err
	}
	return func(err error) { finish(outcomeOf(err), nil) }, nil
}

// Summary returns the members of a request's or a response's body that are known not to be secret.
func Summary[T any](body T) client.ChangeValues {
	members, summary := membersOf(body), client.ChangeValues{}
	for _, name := range []string{
		"id", "ids", "endpoint_id", "sequence", "from_seq", "to_seq", "since", "until", "type", "events", "only_missing", "rate", "dry_run",
		"force", "as_is", "read_only", "queued", "expired", "total", "count", "resealed", "accepted",
	} {
		if text := members[name]; text != nil && string(text) != "null" {
			summary[name] = []byte(shorten(text))
		}
	}
	return summary
}

// HasEntry reports whether a request with the method gets an entry of its own.
func (r Rule) HasEntry(method string) bool {
	return !r.OnlyWrites && (r.Action != "" || (method != http.MethodGet && method != http.MethodHead))
}

// Run calls act, which does the request's work. If the rule asks for an entry, Run stores that first, and does not call
// act if it cannot. act returns the HTTP status that its work has earned, and its result.
func (t *Trail) Run(parameters client.ChangeValues, act func() (status int, result client.ChangeValues)) error {
	if !t.rule.HasEntry(t.request.Method) || (t.rule.HasDryRun && string(parameters["dry_run"]) == "true") {
		act()
		return nil
	}
	e, err := t.entryFor(parameters)
	if err != nil {
		return err
	}
	finish, err := t.recorder.begin(t.request.Context(), e)
	if err != nil {
		return err
	}
	switch status, result := act(); {
	case status < http.StatusBadRequest:
		finish(client.ChangeDone, result)
	case status < http.StatusInternalServerError:
		finish(client.ChangeRefused, nil)
	}
	return nil
}

// entryFor finds out whose object the request acts on, since the operator need not name a tenant.
func (t *Trail) entryFor(parameters client.ChangeValues) (entry, error) {
	ctx, id := t.request.Context(), t.request.PathValue("id")
	e := entry{Change: client.Change{
		Tenant: t.scope.Tenant, Action: cmp.Or(t.rule.Action, "request"), Actor: t.actor, Route: t.route, Parameters: parameters,
		Object: client.Object{Type: cmp.Or(t.rule.Object, Endpoint), ID: cmp.Or(id, Text(parameters["endpoint_id"]))},
	}}
	// The routes for one delivery name it in the path, the API's as {sequence} and the portal's as {seq}.
	sequence, err := strconv.ParseUint(cmp.Or(t.request.PathValue("sequence"), t.request.PathValue("seq")), 10, 64)
	if err == nil {
		e.Parameters = client.ChangeValues{"sequence": strconv.AppendUint(nil, sequence, 10)}
	}
	const longestID = 128
	if len(e.Object.ID) > longestID {
		e.Object.ID = e.Object.ID[:longestID]
	}
	endpointID := e.Object.ID
	switch {
	case e.Object.Type == Replay:
		job, err := t.recorder.Replays.Get(ctx, id)
		if err != nil {
			return e, ignoreNotFound(err)
		}
		endpointID = job.Endpoint
	case e.Object.Type == Tenant, e.Object.Type == Endpoint && endpointID == "" && e.Tenant != "":
		e.Object, e.shared = client.Object{Type: Tenant, ID: e.Tenant}, true
		return e, nil
	case e.Object.Type != Endpoint, endpointID == "":
		e.Tenant = ""
		if e.Object.Type == Endpoint {
			e.Object.Type = Installation
		}
		return e, nil
	}
	stored, err := t.recorder.Registry.Get(ctx, endpointID)
	if errors.Is(err, store.ErrNotFound) {
		return e, nil
	}
	if err != nil {
		return e, err
	}
	// A request for another tenant's object is about to be refused. Neither tenant sees its entry.
	if d := identify(stored); t.scope.Tenant == "" || t.scope.Tenant == d.tenant {
		e.Tenant, e.shared = d.tenant, d.shared
		if e.Object.Type == Endpoint {
			e.Object.Type = d.kind
		}
	}
	return e, nil
}
