package main

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/ledgerhook/ledgerhook/internal/delivery/outbound"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/endpoint"
	"github.com/ledgerhook/ledgerhook/internal/ops/operations"
	"github.com/ledgerhook/ledgerhook/internal/tools/terminal"
	"github.com/ledgerhook/ledgerhook/pkg/client"
)

// locateTimeout bounds the search for an endpoint in the other tenants, which only improves an error.
const locateTimeout = 3 * time.Second

func hasStatus(err error, status int) bool {
	refusal, ok := errors.AsType[*client.Error](err)
	return ok && refusal.Status == status
}

// explain adds to an error of the API what the user can do about it.
func (o *operator) explain(ctx context.Context, err error) error {
	server := outbound.Origin(o.config.URL.Get())
	if unreachable, ok := errors.AsType[*url.Error](err); ok && ctx.Err() == nil {
		return fmt.Errorf("the server at %s does not answer (%w); start 'ledgerhook serve', or set LEDGERHOOK_URL", server, unreachable.Err)
	}
	refusal, ok := errors.AsType[*client.Error](err)
	switch {
	case !ok:
		return err
	case refusal.Status == http.StatusUnauthorized && strings.Contains(refusal.Message, "expired"):
		return errors.New(refusal.Message)
	case refusal.Status == http.StatusUnauthorized:
		return fmt.Errorf("the server refuses the key; set LEDGERHOOK_API_KEY, or LEDGERHOOK_DATA_DIR to the server's folder\n%s", o.config.describeKey())
	case refusal.Status == http.StatusForbidden && strings.Contains(refusal.Message, "another tenant"):
		return fmt.Errorf("%w\nthe command was for the tenant %q; give the key's own tenant with --tenant NAME", err, o.tenant())
	case refusal.Status == http.StatusTemporaryRedirect && o.flags.Changed("endpoint") && o.filter("endpoint") == "":
		return usagef("--endpoint needs an id; if it comes from a shell variable, that variable is not set")
	case refusal.Status != http.StatusNotFound:
		return withOtherFields(err, refusal)
	case slices.Contains(o.args, ""):
		return errors.New("an argument is empty; if it comes from a shell variable, that variable is not set")
	case strings.HasPrefix(refusal.Message, "there is no route"), refusal.Message == http.StatusText(http.StatusNotFound):
		return fmt.Errorf("%w\nthe server at %s may be an older release, or not Ledgerhook; check LEDGERHOOK_URL", err, server)
	case o.flags.Lookup("tenant") == nil:
		return err
	default:
		return fmt.Errorf("%w\nsearched %s%s", err, o.searched(), o.whereElse(ctx))
	}
}

// withOtherFields adds a line to err for each wrong field but the first, which the refusal's message describes.
func withOtherFields(err error, refusal *client.Error) error {
	for _, problem := range refusal.Fields[min(1, len(refusal.Fields)):] {
		err = errors.Join(err, errors.New(strings.TrimPrefix(problem.Field+": "+problem.Message, ": ")))
	}
	return err
}

// tenant returns the tenant that the command is for. It is empty if the command covers all that its key may see.
func (o *operator) tenant() string {
	if flag := o.flags.Lookup("tenant"); flag != nil {
		return flag.Value.String()
	}
	return ""
}

// searched names the tenants that the command has looked in.
func (o *operator) searched() string {
	switch {
	case o.tenant() != "":
		return fmt.Sprintf("the tenant %q", o.tenant())
	case o.config.hasTenantKey():
		return "the tenant that the key belongs to"
	default:
		return "every tenant"
	}
}

// otherTenants returns the end of a sentence that says how to look in another tenant, if there is one to look in.
func (o *operator) otherTenants() string {
	if o.tenant() == "" || o.config.hasTenantKey() {
		return ""
	}
	return "; --tenant NAME searches another, and 'ledgerhook tenants list' shows them"
}

// whereElse is like otherTenants, but names the right tenant if the command was given another tenant's endpoint or hook.
func (o *operator) whereElse(ctx context.Context) string {
	id := o.filter("endpoint")
	if id == "" && len(o.args) > 0 {
		id = o.args[0]
	}
	if id == "" || o.otherTenants() == "" {
		return o.otherTenants()
	}
	everyTenant, err := o.config.newClient("")
	if err != nil {
		return o.otherTenants()
	}
	ctx, cancel := context.WithTimeout(ctx, locateTimeout)
	defer cancel()
	var status operations.Status
	err = everyTenant.Do(ctx, http.MethodGet, "/v1/status?"+url.Values{"endpoint": {id}}.Encode(), nil, &status)
	if err != nil || len(status.Endpoints) != 1 {
		return o.otherTenants()
	}
	switch e := status.Endpoints[0]; {
	case e.Kind == endpoint.Global:
		return "; the global webhook belongs to no tenant, and is set up with the LEDGERHOOK_WEBHOOK_ settings"
	case e.Tenant != o.tenant():
		return fmt.Sprintf("; the %s %s is in the tenant %q, so use --tenant %[3]s", e.Kind, e.ID, e.Tenant)
	default:
		return fmt.Sprintf(", whose '%ss list' has %s", e.Kind, e.ID)
	}
}

// noteIfEmpty says which tenant was searched if a list has no items, since a forgotten --tenant looks just like that.
func (o *operator) noteIfEmpty(items int, what string) {
	isExplained := o.tenant() == "" && rangeOf(o.flags).isSet() // by warnIfEmptyRange
	if items == 0 && o.flags.Lookup("tenant") != nil && !isExplained {
		fmt.Fprintln(o.errOut, terminal.Clean(fmt.Sprintf("Found no %s. Searched %s%s.", what, o.searched(), o.otherTenants())))
	}
}
