package portal

import (
	"cmp"
	"errors"
	"net/http"
	"path"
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
	case "/hooks/new", "/hooks/{id}/edit", "/hooks/{id}/delete", "/monitors/new", "/monitors/{id}/edit", "/monitors/{id}/delete":
		return changes.Rule{OnlyWrites: true}
	case "/endpoints/{id}/secret":
		return changes.Rule{Action: "secret.read"}
	case "/endpoints/{id}/rotate":
		return changes.Rule{OnlyWrites: true, Action: "secret.rotate"}
	case "/endpoints/{id}/activate":
		return changes.Rule{OnlyWrites: true, Action: "secret.activate"}
	case "/endpoints/{id}/retry-failed":
		return changes.Rule{Action: "deliveries.retry"}
	case "/endpoints/{id}/retry-now":
		return changes.Rule{Action: "deliveries.retry_now"}
	case "/endpoints/{id}/recover":
		return changes.Rule{Action: "endpoint.recover"}
	case "/deliveries/retry":
		return changes.Rule{OnlyWrites: true} // each of its deliveries gets an entry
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

// parametersOf returns the values that a form acts on. The small forms name their controls ACTION.FIELD. Whatever else
// a request has is ignored, so it must not appear in the record either.
func parametersOf(v *visit) client.ChangeValues {
	action, form := path.Base(v.Pattern), map[string]string{}
	fields := map[string][]string{
		"retry-failed": {"since"}, "recover": {"since", "until"}, "replay": {"since", "until", "events", "rate", "only_missing"},
	}
	for _, name := range fields[action] {
		if value := v.value(action + "." + name); value != "" {
			form[name] = value
		}
	}
	return changes.Summary(form)
}

// recorded calls the handler of a signed-in visit under the record of changes.
func (p *Portal) recorded(v *visit, rule changes.Rule, handle func(*visit) error) (err error) {
	actor := client.Actor{Type: client.ActorSession, KeyID: v.grant.Key, Session: p.Sessions.ID(v.token)}
	if v.grant.Operator {
		actor.Type = client.ActorOperatorSession
	}
	var trail *changes.Trail
	trail, v.Request = p.Changes.Follow(v.Request, strings.Replace(v.Pattern, " ", " "+mount, 1), rule, actor, v.scope())
	failure := trail.Run(parametersOf(v), func() (int, client.ChangeValues) {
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

// revealSecret shows the current secret of an endpoint that a form has just saved. That is a reading with an entry of its
// own, because a form that is sent a second time writes nothing, and shows the secret again.
func (p *Portal) revealSecret(v *visit, e *client.Endpoint, stage secretStage) error {
	v.SetPathValue("id", e.ID)
	err := p.recorded(v, changes.Rule{Action: "secret.read"}, func(v *visit) error { return p.showCurrentSecret(v, e, stage) })
	if errors.Is(err, changes.ErrNotRecorded) {
		return &refusal{
			status: http.StatusServiceUnavailable, Title: "The endpoint was saved, but its secret cannot be shown",
			Text: "The record of changes cannot be written at the moment. Ask for the secret later on the endpoint's page.",
		}
	}
	return err
}

type changeRow struct {
	client.Change
	Who     string
	Details []string
}

type changeList struct {
	list[changeRow]
	Range timeRange
}

func (p *Portal) listChanges(v *visit) error {
	var found client.ChangePage
	picked, rangeErr := v.pickedRange()
	scope, err := v.filteredScope()
	err = cmp.Or(err, rangeErr)
	if err == nil {
		found, err = p.Changes.List(v.Context(), scope, changes.Query{Since: picked.Since(), Until: picked.Until(), Cursor: v.value("cursor")})
	}
	if err := picked.blame(v, err); err != nil {
		return err
	}
	if v.problems["cursor"] != "" {
		return errNoPage
	}
	data := changeList{list: list[changeRow]{Pager: newPager(v, found.Next)}, Range: picked}
	for _, c := range found.Data {
		data.Rows = append(data.Rows, changeRow{Change: c, Who: changes.Who(c.Actor), Details: changes.Details(c)})
	}
	return render(v, "changes", "Changes", data)
}
