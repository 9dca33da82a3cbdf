package event_test

import (
	"encoding/json"
	"math/big"
	"strings"
	"testing"
	"time"

	cloudevents "github.com/cloudevents/sdk-go/v2/event"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
	"github.com/ledgerhook/ledgerhook/pkg/event"
)

const head = `{"specversion":"1.0","id":"1","source":"/ledger","type":"a.b"`

func TestParseNamesTheFieldAtFault(t *testing.T) {
	t.Parallel()
	for text, want := range map[string]string{
		`[]`:                          "the event is not a JSON object",
		head:                          "the event is not JSON",
		head + `} x`:                  "text follows the event",
		head + ",\"data\":\"\xff\"}":  "the event is not UTF-8",
		head + `,"ID":"2"}`:           `the attribute "id" is given twice`,
		head + `,"time":"yesterday"}`: "time:",
		head + `,"time":"9999-12-31T23:59:59-23:00"}`:                  "time: falls in the year 10000",
		head + `,"subject":5}`:                                         "subject: must be a string",
		head + `,"tenant_id":"x"}`:                                     `"tenant_id" is not a CloudEvents attribute`,
		head + `,"extra":{}}`:                                          "extra: must be a JSON string",
		head + `,"data_base64":"!"}`:                                   "data_base64: is not base64",
		head + `,"data_base64":"eA=="}`:                                "data: is not JSON",
		head + `,"data":1,"data_base64":"MQ=="}`:                       "data_base64: cannot stand beside data",
		head + `,"data":"` + strings.Repeat("x", event.MaxSize) + `"}`: "data: is larger than 512 KiB",
		head + `,"data":` + strings.Repeat("[", 20000):                 "data: nests more than 64",
		strings.Replace(head, "1.0", "0.3", 1) + `}`:                   "specversion:",
		strings.Replace(head, `"1",`, `"a\nb",`, 1) + `}`:              "id: has a control character",
		strings.Replace(head, "/ledger", ":", 1) + `}`:                 "source:",
		strings.Replace(head, "a.b", "a.>", 1) + `}`:                   "type:",
		strings.Replace(head, "a.b", "a..b", 1) + `}`:                  "type:",
		strings.Replace(head, "a.b", "a:b c", 1) + `}`:                 "type:",
	} {
		_, err := event.Parse([]byte(text))
		require.ErrorAs(t, err, new(*event.FieldError), want)
		assert.Contains(t, err.Error(), want)
	}
}

func TestParseCarriesAllThatJavaScriptReads(t *testing.T) {
	t.Parallel()
	for _, data := range []string{`{"a":1,"a":2}`, `"\ud800"`, `1e999`, `null`, `"` + strings.Repeat("[", 100) + `"`} {
		e, err := event.Parse([]byte(head + `,"data":` + data + `}`))
		require.NoError(t, err)
		assert.Equal(t, data, string(e.Data))
	}
}

func TestBinaryModeReadsHeadersInAnyCase(t *testing.T) {
	t.Parallel()
	e, err := event.ParseMessage(map[string][]string{
		"CE-SPECVERSION": {"1.0"}, "Ce-Id": {"caf%C3%A9"}, "ce-source": {"/s"}, "ce-type": {"a"}, "ce-subject": {"100%"},
		"ce-time": {"2026-01-02T03:04:05Z"}, "ce-Region": {"eu"}, "content-type": {"application/json"},
	}, []byte(" [1.50] \n"))
	require.NoError(t, err)
	assert.Equal(t, event.Event{
		ID: "café", Source: "/s", Type: "a", Subject: "100%", Time: time.Date(2026, 1, 2, 3, 4, 5, 0, time.UTC),
		DataContentType: "application/json", Extensions: map[string]json.RawMessage{"region": []byte(`"eu"`)}, Data: []byte("[1.50]"),
	}, e)
}

func TestTheWebhookIDIsFixedAndTellsEventsApart(t *testing.T) {
	t.Parallel()
	assert.Equal(t, "msg_18ac8785dbc26d4575f118ee13a12e6e", event.Event{Source: "blnk", ID: "txn_1"}.WebhookID("default"))
	ids := map[string]bool{}
	for _, parts := range [][3]string{{"ab", "c", "d"}, {"a", "bc", "d"}, {"a", "b", "cd"}} {
		ids[event.Event{Source: parts[1], ID: parts[2]}.WebhookID(parts[0])] = true
	}
	assert.Len(t, ids, 3)
}

func TestNewKeepsLargeAmounts(t *testing.T) {
	t.Parallel()
	amount, _ := new(big.Int).SetString("1234567890123456789012345", 10)
	e, err := event.New("s", "1", "a", struct {
		Amount *big.Int `json:"amount"`
		Note   string   `json:"note"`
	}{amount, "<&>"})
	require.NoError(t, err)
	assert.Equal(t, `{"amount":1234567890123456789012345,"note":"<&>"}`, string(e.Data))
	_, err = event.New("s", "1", "a", []byte("not JSON"))
	require.ErrorContains(t, err, "data: is not JSON")
}

func TestDataKeepsItsBytesThroughOurCodeAndTheSDK(t *testing.T) {
	t.Parallel()
	rapid.Check(t, func(t *rapid.T) {
		data := "[" + testbed.Documents().Draw(t, "data").Loose + "]"
		theirs := cloudevents.New()
		theirs.SetID("1")
		theirs.SetSource("/ledger")
		theirs.SetType("a.b")
		theirs.SetExtension("count", 3)
		require.NoError(t, theirs.SetData(cloudevents.ApplicationJSON, []byte(data)))

		converted, err := event.FromSDK(theirs)
		require.NoError(t, err)
		require.Equal(t, data, string(converted.Data))
		// The SDK spells those bytes as data_base64.
		text, err := theirs.MarshalJSON()
		require.NoError(t, err)
		parsed, err := event.Parse(text)
		require.NoError(t, err)
		require.Equal(t, converted, parsed)

		back, err := parsed.SDK()
		require.NoError(t, err)
		require.NoError(t, back.Validate())
		require.Equal(t, data, string(back.Data()))
	})
}

// What is accepted can be written, and reads back the same.
func FuzzParse(f *testing.F) {
	f.Add([]byte(head+`,"time":"2026-01-02T03:04:05.6+07:00","x":true,"data":{"a":[1.0,"\u00e9"]}}`), "", "")
	f.Add([]byte(head+`,"data_base64":"IHt9"}`), "", "")
	f.Add([]byte(`{"a":1}`), "ce-time", "2026-01-02T03:04:05Z")
	f.Fuzz(func(t *testing.T, body []byte, name, value string) {
		header := map[string][]string{}
		if name != "" {
			header = map[string][]string{"ce-specversion": {"1.0"}, "ce-id": {"1"}, "ce-source": {"s"}, "ce-type": {"a"}, name: {value}}
		}
		e, err := event.ParseMessage(header, body)
		if err != nil {
			require.ErrorAs(t, err, new(*event.FieldError))
			return
		}
		text, err := e.MarshalJSON()
		require.NoError(t, err)
		require.True(t, json.Valid(text))
		var again event.Event
		require.NoError(t, again.UnmarshalJSON(text))
		require.Equal(t, e.WebhookID("t"), again.WebhookID("t"))
		require.True(t, e.Time.Equal(again.Time))
		require.Equal(t, strings.TrimSpace(string(e.Data)), string(again.Data))
	})
}
