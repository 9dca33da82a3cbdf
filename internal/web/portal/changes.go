package portal

import (
	"errors"
	"strings"

	"github.com/ledgerhook/ledgerhook/internal/ops/changes"
	"github.com/ledgerhook/ledgerhook/pkg/client"
)

// ruleOf returns how a route is recorded. A form that is not listed gets the zero Rule, and so an entry for each use.
func ruleOf(route string) changes.Rule {
	switch strings.TrimPrefix(route, "POST ") {
	case "/sign-out", "/endpoints/new", "/endpoints/{id}/edit", "/endpoints/{id}/delete", "/endpoints/{id}/pause", "/endpoints/{id}/resume",
		"/endpoints/{id}/test":
		return changes.Rule{OnlyWrites: true}
	case "/endpoints/{id}/rotate":
		return changes.Rule{OnlyWrites: true, Action: "secret.rotate"}
	case "/endpoints/{id}/activate":
		return changes.Rule{OnlyWrites: true, Action: "secret.activate"}
	case "/endpoints/{id}/retry-failed":
		return changes.Rule{Action: "deliveries.retry"}
	case "/endpoints/{id}/retry-now":
		return changes.Rule{Action: "deliveries.retry_now"}
	case "/endpoints/{id}/replay":
		return changes.Rule{Action: "replay.start"}
	case "/replays/{id}/cancel":
		return changes.Rule{Action: "replay.cancel", Object: changes.Replay}
	case "/deliveries/{id}/{seq}/retry":
		return changes.Rule{Action: "delivery.retry"}
	case "/deliveries/{id}/{seq}/skip":
		return changes.Rule{Action: "delivery.skip"}
	default:
		return changes.Rule{}
	}
}

// recorded calls the handler of a signed-in visit under the record of changes.
func (p *Portal) recorded(v *visit, handle func(*visit) error) (err error) {
	actor := client.Actor{Type: client.ActorSession, KeyID: v.grant.Key, Session: p.Sessions.ID(v.token)}
	if v.grant.Operator {
		actor.Type = client.ActorOperatorSession
	}
	// The small forms name their controls ACTION.FIELD.
	form := map[string]string{}
	for name := range v.PostForm {
		if value := v.value(name); value != "" {
			form[name[strings.LastIndex(name, ".")+1:]] = value
		}
	}
	var trail *changes.Trail
	trail, v.Request = p.Changes.Follow(v.Request, strings.Replace(v.Pattern, " ", " "+mount, 1), ruleOf(v.Pattern), actor, v.scope())
	failure := trail.Run(changes.Summary(form), func() (int, client.ChangeValues) {
		err = handle(v)
		if page, ok := errors.AsType[*refusal](err); ok {
			return page.status, nil
		}
		if err != nil {
			status, _ := p.Explain(err)
			return status, nil
		}
		return v.status, v.result
	})
	if failure != nil {
		return failure
	}
	return err
}

type changeRow struct {
	client.Change
	Who     string
	Details []string
}

func (p *Portal) listChanges(v *visit) error {
	var found client.ChangePage
	scope, err := v.filteredScope()
	if err == nil {
		found, err = p.Changes.List(v.Context(), scope, changes.Query{Since: v.value("since"), Cursor: v.value("cursor")})
	}
	if err := v.blame(err); err != nil {
		return err
	}
	if v.problems["cursor"] != "" {
		return errNoPage
	}
	data := list[changeRow]{Pager: newPager(v, found.Next)}
	for _, c := range found.Data {
		data.Rows = append(data.Rows, changeRow{Change: c, Who: changes.Who(c.Actor), Details: changes.Details(c)})
	}
	return render(v, "changes", "Changes", data)
}
