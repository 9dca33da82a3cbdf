package portal

import (
	"cmp"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"

	"github.com/ledgerhook/ledgerhook/internal/delivery/attempt"
	"github.com/ledgerhook/ledgerhook/internal/endpoints/endpoint"
	"github.com/ledgerhook/ledgerhook/internal/ops/changes"
	"github.com/ledgerhook/ledgerhook/internal/ops/operations"
	"github.com/ledgerhook/ledgerhook/internal/platform/process"
)

var errBadSelection = &refusal{
	status: http.StatusBadRequest, Title: "The selection could not be read",
	Text: fmt.Sprintf("Choose up to %d deliveries in the list. Nothing was sent.", pageSize),
}

// A selection is the deliveries that a visitor has chosen to act on.
type selection struct {
	// Ready can be acted on, and each of Refused says why it cannot.
	Ready, Refused deliveryTable
	// Action is the path that the confirmation is sent to, and Back that of the page that the visitor came from.
	Action, Back string
	// List is the query of the list that the visitor came from, if any.
	List string
	// IsRepeat is set if the receiver has accepted the event before.
	IsRepeat bool
	// IsDone is set once Ready have been queued.
	IsDone bool
}

// A deliveryKey names one delivery.
type deliveryKey struct {
	endpoint string
	sequence uint64
}

// readKeys reads the values of deliveryRow.Key, and returns each delivery once, the oldest first.
func readKeys(texts []string) ([]deliveryKey, error) {
	if len(texts) > pageSize {
		return nil, errBadSelection
	}
	var keys []deliveryKey
	for _, text := range texts {
		id, digits, _ := strings.Cut(text, "/")
		sequence, err := strconv.ParseUint(digits, 10, 63)
		if err != nil || id == "" {
			return nil, errBadSelection
		}
		keys = append(keys, deliveryKey{endpoint: id, sequence: sequence})
	}
	slices.SortFunc(keys, func(a, b deliveryKey) int {
		return cmp.Or(cmp.Compare(a.sequence, b.sequence), cmp.Compare(a.endpoint, b.endpoint))
	})
	return slices.Compact(keys), nil
}

// An objection says why an action does not apply to a delivery, and is empty if it does.
type objection func(directory, *operations.Delivery) string

// selectDeliveries looks up the deliveries, and divides them by the objection. It fails if the visitor cannot see one of them.
func (p *Portal) selectDeliveries(v *visit, keys []deliveryKey, object objection) (*selection, error) {
	process.TakeTime(v.w)
	status, err := p.Ops.Status(v.Context(), v.scope(), "")
	if err != nil {
		return nil, err
	}
	endpoints := directoryOf(status.Endpoints...)
	table := deliveryTable{Endpoints: true, Tenants: v.grant.Operator}
	chosen := &selection{Ready: table, Refused: table}
	for _, key := range keys {
		found, err := p.Ops.Inspect(v.Context(), v.scope(), key.endpoint, key.sequence)
		if err != nil {
			return nil, err
		}
		chosen.add(&deliveryRow{Delivery: found.Delivery, Payment: found.Payment, To: endpoints.name(key.endpoint), Refusal: object(endpoints, &found.Delivery)})
	}
	return chosen, nil
}

func (s *selection) add(row *deliveryRow) {
	if row.Refusal != "" {
		s.Refused.Rows = append(s.Refused.Rows, *row)
		return
	}
	s.Ready.Rows = append(s.Ready.Rows, *row)
	s.IsRepeat = s.IsRepeat || row.Outcome == string(attempt.Delivered)
}

// selectOne is selectDeliveries for the delivery in the path.
func (p *Portal) selectOne(v *visit, action string, object objection) (*selection, error) {
	sequence, err := v.sequence()
	if err != nil {
		return nil, err
	}
	chosen, err := p.selectDeliveries(v, []deliveryKey{{endpoint: v.PathValue("id"), sequence: sequence}}, object)
	if err != nil {
		return nil, err
	}
	chosen.Back = p.base + deliveryPath(v.PathValue("id"), sequence)
	chosen.Action = chosen.Back + "/" + action
	return chosen, nil
}

// selectListed is selectDeliveries for a retry from a list. It leaves out what has been delivered since the list was loaded.
func (p *Portal) selectListed(v *visit) (*selection, error) {
	keys, err := readKeys(v.Form["delivery"])
	if err != nil {
		return nil, err
	}
	list, err := url.ParseQuery(v.value("list"))
	if err != nil {
		return nil, errBadSelection
	}
	chosen, err := p.selectDeliveries(v, keys, func(endpoints directory, d *operations.Delivery) string {
		if d.Outcome == string(attempt.Delivered) {
			return "it has been delivered"
		}
		return endpoints.obstacle(d)
	})
	if err != nil {
		return nil, err
	}
	chosen.List = list.Encode()
	chosen.Action, chosen.Back = p.base+"/deliveries/retry", p.base+"/deliveries?"+chosen.List
	return chosen, nil
}

func (p *Portal) confirmRetry(v *visit) error {
	chosen, err := p.selectOne(v, "retry", directory.obstacle)
	if err != nil {
		return err
	}
	return render(v, "retry", "Retry", chosen)
}

func (p *Portal) confirmRetries(v *visit) error {
	chosen, err := p.selectListed(v)
	if err != nil {
		return err
	}
	return render(v, "retry", "Retry", chosen)
}

// retryListed retries the chosen deliveries. It returns to the list if all were queued, and otherwise says which were not.
func (p *Portal) retryListed(v *visit) error {
	chosen, err := p.selectListed(v)
	if err != nil {
		return err
	}
	ready := chosen.Ready.Rows
	chosen.Ready.Rows, chosen.IsDone = nil, true
	for i := range ready {
		if err := p.retryOnRecord(*v, &ready[i].Delivery); err != nil {
			_, ready[i].Refusal = p.Explain(err)
		}
		chosen.add(&ready[i])
	}
	if len(chosen.Refused.Rows) > 0 || len(ready) == 0 {
		return render(v, "retry", "Retry", chosen)
	}
	return v.redirect(fmt.Sprintf("/deliveries?done=queued&n=%d&%s", len(ready), chosen.List))
}

// retryOnRecord gives a retry its own entry in the record of changes, since the deliveries of one list can belong to
// several endpoints and tenants. It takes a copy of the visit, whose path values it changes.
func (p *Portal) retryOnRecord(v visit, d *operations.Delivery) error {
	v.Request = v.Clone(v.Context())
	v.SetPathValue("id", d.Endpoint)
	v.SetPathValue("seq", strconv.FormatUint(d.Sequence, 10))
	return p.recorded(&v, changes.Rule{Action: "delivery.retry"}, func(v *visit) error {
		_, err := p.Ops.Retry(v.Context(), v.scope(), d.Endpoint, d.Sequence)
		return err
	})
}

// retryDelivery sends one delivery. If that has been delivered since its confirmation said otherwise, it asks again instead.
func (p *Portal) retryDelivery(v *visit) error {
	if v.value("undelivered") != "" {
		chosen, err := p.selectOne(v, "retry", directory.obstacle)
		if err != nil {
			return err
		}
		if chosen.IsRepeat {
			v.status = http.StatusConflict
			return render(v, "retry", "Retry", chosen)
		}
	}
	sequence, err := v.sequence()
	if err == nil {
		_, err = p.Ops.Retry(v.Context(), v.scope(), v.PathValue("id"), sequence)
	}
	if err != nil {
		return err
	}
	return v.redirect(deliveryPath(v.PathValue("id"), sequence) + "?done=queued&n=1")
}

func (p *Portal) confirmSkip(v *visit) error {
	chosen, err := p.selectOne(v, "skip", func(endpoints directory, d *operations.Delivery) string {
		if e := endpoints[d.Endpoint]; e != nil && e.Mode == endpoint.Pull {
			return "a pull endpoint acks its events, and cannot skip one"
		}
		if d.Outcome != string(attempt.Waiting) {
			return "it is " + d.Outcome + ", and only a waiting delivery can be skipped"
		}
		return ""
	})
	if err != nil {
		return err
	}
	return render(v, "skip", "Skip", chosen)
}

func (p *Portal) skipDelivery(v *visit) error {
	sequence, err := v.sequence()
	if err == nil {
		_, err = p.Ops.Skip(v.Context(), v.scope(), v.PathValue("id"), sequence)
	}
	if err != nil {
		return err
	}
	return v.redirect(deliveryPath(v.PathValue("id"), sequence))
}
