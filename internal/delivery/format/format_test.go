package format

import (
	"net/http"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/ledgerhook/ledgerhook/internal/events/eventlog"
	"github.com/ledgerhook/ledgerhook/pkg/event"
)

func TestEachFormatsBody(t *testing.T) {
	t.Parallel()
	const data = `{ "z": 100.00, "webhook_event": "theirs", "a": [ "\u003c b" ] }`
	render := func(f Format, data string) string {
		return string(f.Render(&eventlog.Entry{
			Event:  event.Event{ID: `a"1`, Source: "s", Type: "payout.new", Data: []byte(data)},
			Stored: time.Date(2026, 1, 2, 4, 4, 5, 120_000_000, time.FixedZone("", 3600)),
		}, http.Header{}))
	}
	const compact = `{"z":100.00,"webhook_event":"theirs","a":["\u003c b"]}`
	for f, want := range map[Format]string{
		Blnk:        `{"event":"payout.new","data":{"z":100,"webhook_event":"theirs","a":["< b"]}}`,
		Standard:    `{"type":"payout.new","timestamp":"2026-01-02T03:04:05.12Z","data":` + compact + `}`,
		Bluvo:       `{"event":"payout.new","eventId":"a\"1","timestamp":"2026-01-02T03:04:05.120Z","data":` + compact + `}`,
		BlindPay:    `{"webhook_event":"payout.new","z":100.00,"a":["\u003c b"]}`,
		CloudEvents: `{"specversion":"1.0","id":"a\"1","source":"s","type":"payout.new","data":` + data + `}`,
	} {
		assert.Equal(t, want, render(f, data))
	}
	for data, want := range map[string]string{"{ }": ``, "[1, 2]": `,"data":[1,2]`, `"x"`: `,"data":"x"`, "": `,"data":null`} {
		assert.Equal(t, `{"webhook_event":"payout.new"`+want+`}`, render(BlindPay, data))
	}
}

func TestRawIsTheDataAloneWithTheTypeInAHeader(t *testing.T) {
	t.Parallel()
	for data, want := range map[string]string{
		`{ "z": 637831257272814404.10, "a": [ "x y" ] }`: `{"z":637831257272814404.10,"a":["x y"]}`,
		"[1, 2]": "[1,2]",
		`"x"`:    `"x"`,
		"":       "null",
	} {
		header := http.Header{}
		body := Raw.Render(&eventlog.Entry{Event: event.Event{Type: "payout.new", Data: []byte(data)}}, header)
		assert.Equal(t, want, string(body))
		assert.Equal(t, http.Header{"X-Ledgerhook-Event": {"payout.new"}}, header)
	}
}

func TestACloudEventGoesOutInAFormThatSDKsRead(t *testing.T) {
	t.Parallel()
	e := event.Event{ID: "1", Source: "core ledger", Type: "a", DataContentType: "text/plain", Data: []byte(`{"amount":5}`)}
	assert.Equal(t,
		`{"specversion":"1.0","id":"1","source":"core%20ledger","type":"a","datacontenttype":"application/json","origdatacontenttype":"text/plain","data":{"amount":5}}`,
		string(CloudEvents.Render(&eventlog.Entry{Event: e}, http.Header{})))
}
