package deploy_test

import (
	"encoding/json"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// A verdict compares what was acknowledged with what was received.
type verdict struct {
	faults                         []string
	deliveries, duplicates, alerts int
	// late are duplicates at an endpoint with an order that came after a newer event of their key.
	late int
}

func (v *verdict) fault(format string, args ...any) {
	v.faults = append(v.faults, fmt.Sprintf(format, args...))
}

func (l *load) judge(receipts []receipt) (v verdict) {
	type delivery struct{ path, event, data string }
	// ids has what is owed, with the webhook-id under which it has come.
	ids := map[delivery]string{}
	bodies := map[[2]string]string{} // by path and id
	for account := range accounts {
		ids[delivery{global, "balance.created", opening(account)}] = ""
	}
	var published, arrived []string
	alerts := map[string]int{l.edge: 1}
	for _, p := range l.payments {
		paths := []string{global, hook, tenant, keyed}
		if p.tenant == "serial" {
			paths, published = []string{global, ordered}, append(published, p.data)
		} else if p.account == 0 {
			alerts[l.level]++
		}
		for _, path := range paths {
			ids[delivery{path, "transaction.applied", p.data}] = ""
		}
	}
	newest := map[string]uint64{} // of each account at the keyed endpoint
	for _, r := range receipts {
		if !r.signed || r.id == "" {
			v.fault("a wrong signature at %s: %s", r.path, r.id)
		}
		if body, seen := bodies[[2]string{r.path, r.id}]; seen && body != r.data {
			v.fault("two events under one id at %s: %s", r.path, r.id)
		}
		bodies[[2]string{r.path, r.id}] = r.data
		d := delivery{r.path, r.event, r.data}
		id, known := ids[d]
		if r.path == keyed {
			var data struct{ Destination string }
			_ = json.Unmarshal([]byte(r.data), &data) // other data is reported as altered
			switch overtaken := r.sequence < newest[data.Destination]; {
			case overtaken && id == r.id:
				v.late++
			case overtaken || r.sequence == 0:
				v.fault("out of order at %s: sequence %d came after %d", keyed, r.sequence, newest[data.Destination])
			default:
				newest[data.Destination] = r.sequence
			}
		}
		switch {
		case id == r.id:
			v.duplicates++
			if r.path == ordered && arrived[len(arrived)-1] != r.data {
				v.late++
			}
		case id != "":
			v.fault("two ids at %s: %.80s", r.path, r.data)
		case known:
			ids[d] = r.id
			if r.path == ordered {
				arrived = append(arrived, r.data)
			}
			v.deliveries++
		case r.path == global && r.event == "balance.monitor":
			var alert created
			_ = json.Unmarshal([]byte(r.data), &alert) // it then counts for no monitor
			ids[d] = r.id
			alerts[alert.Monitor]--
			v.alerts++
		case r.path == global && strings.HasPrefix(r.event, "endpoint."): // the product's own notices
		default:
			v.fault("altered or misdirected at %s: %.80s", r.path, r.data)
		}
	}
	for d, id := range ids {
		if id == "" {
			v.fault("lost at %s: %.80s", d.path, d.data)
		}
	}
	if len(arrived) == len(published) && !slices.Equal(arrived, published) {
		v.fault("out of order at %s", ordered)
	}
	for monitor, missing := range alerts {
		if missing != 0 {
			v.fault("%d alerts too few from %s", missing, monitor)
		}
	}
	return v
}

// settle ends the load, waits for the backlog, and checks the receipts, the balances and the audit.
func (l *load) settle() verdict {
	t := l.c.t
	l.end()
	v := l.judge(l.receivers.since(0))
	for moved := time.Now(); len(v.faults) > 0 && time.Since(moved) < time.Minute; {
		time.Sleep(time.Second)
		before := v.deliveries + v.alerts
		if v = l.judge(l.receivers.since(0)); v.deliveries+v.alerts > before {
			moved = time.Now()
		}
	}
	require.Zero(t, len(v.faults), "%s", strings.Join(v.faults[:min(len(v.faults), 10)], "\n"))

	var model [accounts]int64
	for _, p := range l.payments {
		if p.tenant == "default" {
			model[p.account] += p.amount
		}
	}
	for account, want := range model {
		within(t, time.Minute, fmt.Sprint("bln_", account, " to be ", want), func() bool {
			return call[struct{ Balance string }](l.c, http.MethodGet, fmt.Sprint("/v1/balances/bln_", account), "").Balance == fmt.Sprint(want)
		})
	}
	within(t, 2*time.Minute, "an audit with everything delivered", func() bool {
		report := call[struct {
			Unaccounted int
			Endpoints   []struct{ Owed, Delivered int }
		}](l.c, http.MethodGet, "/v1/audit", "")
		require.Zero(t, report.Unaccounted)
		require.Len(t, report.Endpoints, 5)
		return !slices.ContainsFunc(report.Endpoints, func(e struct{ Owed, Delivered int }) bool { return e.Owed != e.Delivered })
	})
	v = l.judge(l.receivers.since(0))
	require.Empty(t, v.faults)
	return v
}

// requireCheckerCanFail spoils the receipts of a real run, in each way that the checker is to notice.
func (l *load) requireCheckerCanFail() {
	receipts := l.receivers.since(0)
	find := func(path, text string) receipt {
		return receipts[slices.IndexFunc(receipts, func(r receipt) bool { return r.path == path && strings.Contains(r.data, text) })]
	}
	without := func(gone receipt) []receipt {
		return slices.DeleteFunc(slices.Clone(receipts), func(r receipt) bool { return r == gone })
	}
	one, first, alert := find(tenant, "txn_"), find(ordered, "txn_"), find(global, l.edge)
	firstKeyed := find(keyed, "txn_")
	for want, spoiled := range map[string][]receipt{
		"lost at /tenant":          without(one),
		"out of order at /ordered": append(without(first), first),
		"out of order at /keyed":   append(without(firstKeyed), firstKeyed),
		"1 alerts too few":         without(alert),
		"two ids":                  append(slices.Clone(receipts), receipt{path: global, id: "msg_other", event: alert.event, data: alert.data, signed: true}),
		"two events under one id":  append(slices.Clone(receipts), receipt{path: tenant, id: one.id, event: one.event, data: first.data, signed: true}),
		"a wrong signature":        append(slices.Clone(receipts), receipt{path: tenant, id: one.id, event: one.event, data: one.data, signed: false}),
		"altered or misdirected":   append(slices.Clone(receipts), receipt{path: ordered, id: one.id, event: one.event, data: one.data, signed: true}),
	} {
		assert.Contains(l.c.t, strings.Join(l.judge(spoiled).faults, "\n"), want)
	}
}
