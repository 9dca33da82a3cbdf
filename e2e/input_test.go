package e2e

import (
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/events/eventlog"
	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
	"github.com/ledgerhook/ledgerhook/pkg/publisher"
)

type apiError struct {
	Success *bool
	Message string
	Errors  []struct{ Field, Message string }
}

func nested(depth int) string { return strings.Repeat("[", depth) + strings.Repeat("]", depth) }

func TestBadRequestsNameTheFieldAndStoreNothing(t *testing.T) {
	t.Parallel()
	a := serve(t, nil)
	const good = `{"event":"a.b","data":{}}`
	large := `{"event":"a.b","data":"` + strings.Repeat("x", 512<<10) + `"}`
	binary := []string{"ce-specversion", "1.0", "ce-source", "s", "ce-type", "a.b"}
	for _, c := range []struct {
		body    string
		headers []string
		status  int
		says    string
	}{
		{``, nil, 400, "not a JSON object"},
		{`{"event":"a.b","data":{]}`, nil, 400, "not valid JSON at byte 23"},
		{good + good, nil, 400, "JSON array"},
		{`{"data":{}}`, nil, 400, "event: is required"},
		{`{"event":"a.*","data":{}}`, nil, 400, `event: "a.*" is not dotted words`},
		{`{"event":"a.b"}`, nil, 400, "data: is required"},
		{`{"event":"a.b","data":1,"event_id":"x"}`, nil, 400, `"event_id" is unknown`},
		{`{"event":"a.b","data":1,"eventId":7}`, nil, 400, "eventId: must be a string"},
		{`{"event":"a.b","data":1,"eventId":"a\r\nb"}`, nil, 400, "eventId: has a control character"},
		{`{"event":"a.b","data":1,"data":2}`, nil, 400, `"data" is given twice`},
		{"{\"event\":\"a.b\",\"data\":\"caf\xe9\"}", nil, 400, "0xE9 is not UTF-8"},
		{`{"specversion":"1.0","source":"s","type":"a.b"}`, nil, 400, "id: is required"},
		{`{"id":"1","source":"s","type":"a.b"}`, nil, 400, "specversion: is required"},
		{`{"event":"a.b","data":` + nested(65) + `}`, nil, 400, "data: nests more than 64"},
		{`{"event":"a.b","data":` + nested(100_000) + `}`, nil, 400, "data: nests more than 64"},
		{`[` + good + `,{"event":"a b","data":1}]`, nil, 400, "[1].event:"},
		{`{}`, binary, 400, "id: is required"},
		{`plain text`, append(binary, "ce-id", "1"), 400, "data: is not JSON"},
		{good, []string{"ce-id", "1"}, 400, "ce-specversion:"},
		{good, []string{"X-Ledgerhook-Tenant", "a.>"}, 400, "X-Ledgerhook-Tenant:"},
		{good, []string{"X-Ledgerhook-Tenant", ""}, 400, "X-Ledgerhook-Tenant:"},
		{`{"event":"a.b","data":1,"eventId":""}`, nil, 400, "eventId: is empty"},
		{good, []string{"X-Ledgerhook-Tenant", "system"}, 400, "reserved"},
		{large, nil, 413, "512 KiB"},
		{`[` + large + `]`, nil, 413, "[0]: the event is larger than 512 KiB"},
		{`[` + strings.Repeat(good+",", 1000) + good + `]`, nil, 413, "1,000 events"},
		{good, []string{"Content-Encoding", "gzip"}, 415, "Content-Encoding"},
		{good, []string{"Authorization", ""}, 401, "X-Blnk-Key"},
		{good, []string{"Authorization", "Bearer wrong"}, 401, "not valid"},
	} {
		refusal := decode[apiError](t, a.call(http.MethodPost, "/v1/events", c.body, c.headers...), c.status)
		assert.Contains(t, refusal.Message, c.says)
		assert.Equal(t, new(false), refusal.Success)
		assert.NotNil(t, refusal.Errors)
	}
	assert.Equal(t, "GET, POST", a.call(http.MethodPut, "/v1/events", "").header.Get("Allow"))
	decode[apiError](t, a.call(http.MethodGet, "/v1/nothing", ""), http.StatusNotFound)

	assert.Equal(t, uint64(1), a.emit("a.b", nested(64)))
	assert.Equal(t, uint64(2), a.emit("a.b", `"`+strings.Repeat("x", 512<<10-25)+`"`), "exactly 512 KiB")
}

func TestDuplicatesAreMergedWithinATenantOnly(t *testing.T) {
	t.Parallel()
	receiver := testbed.NewReceiver(t, nil)
	a := serve(t, env{"WEBHOOK_URL": receiver.URL})
	post := func(tenant, body string) []publisher.Receipt {
		return decode[[]publisher.Receipt](t, a.call(http.MethodPost, "/v1/events", body, "X-Ledgerhook-Tenant", tenant), http.StatusAccepted)
	}
	const one, two = `{"event":"a.b","eventId":"1","data":1}`, `{"event":"a.b","eventId":"2","data":2}`
	assert.Equal(t, []publisher.Receipt{{ID: "1", Sequence: 1}}, post("acme", "["+one+"]"))
	assert.Equal(t, []publisher.Receipt{{ID: "2", Sequence: 2}, {ID: "1", Sequence: 1, Duplicate: true}}, post("acme", "["+two+","+one+"]"))
	assert.Equal(t, []publisher.Receipt{{ID: "1", Sequence: 3}}, post("globex", "["+one+"]"))
	assert.Empty(t, post("acme", "[]"))
	assert.Contains(t, a.run(one, "publish", "--tenant", "acme").stdout, "duplicates that the log had already: 1")
	a.waitUntilIdle("global")
	requireOnceEach(t, receiver, 3)
}

func TestAClientThatStallsIsCutOff(t *testing.T) {
	t.Parallel()
	a := serve(t, nil)
	for sent, answer := range map[string]string{
		"POST /v1/events HTTP/1.1\r\nHost: x\r\n":                                                                 "",
		"POST /v1/events HTTP/1.1\r\nHost: x\r\nX-Blnk-Key: " + apiKey + "\r\nContent-Length: 100\r\n\r\n{":       "408",
		"POST /v1/events HTTP/1.1\r\nHost: x\r\nX-Blnk-Key: " + apiKey + "\r\nContent-Length: 9999999999\r\n\r\n": "413",
	} {
		conn, err := new(net.Dialer).DialContext(t.Context(), "tcp", a.env["HTTP_ADDR"])
		require.NoError(t, err)
		defer func() {
			defer conn.Close()
			got, err := io.ReadAll(conn)
			assert.NoError(t, err, "the server must hang up")
			assert.Contains(t, string(got), answer)
		}()
		require.NoError(t, conn.SetDeadline(time.Now().Add(testbed.Timeout)))
		_, err = io.WriteString(conn, sent)
		require.NoError(t, err)
	}
	a.emit("a.b", "1")
}

func TestUnreadableMessagesAreSetAsideOnceAndBlockNothing(t *testing.T) {
	t.Parallel()
	receiver := testbed.NewReceiver(t, nil)
	a := serve(t, env{"WEBHOOK_URL": receiver.URL})
	bad := []struct {
		msg    *nats.Msg
		reason string
	}{
		{&nats.Msg{Subject: "ledger.default.a.b", Data: []byte("hello")}, "not a JSON object"},
		{&nats.Msg{Subject: "ledger.default.a.b", Data: []byte(`{"event":"a.b","data":{}}`)}, "specversion: is required"},
		{&nats.Msg{Subject: "ledger.default.a.b", Data: []byte(cloudEvent("1", "c.d", "1"))}, `type is "c.d", but its subject says "a.b"`},
		{&nats.Msg{Subject: "ledger.default", Data: []byte(cloudEvent("2", "a.b", "1"))}, "is not ledger.<tenant>.<type>"},
		{&nats.Msg{Subject: "ledger.é.a.b", Data: []byte(cloudEvent("3", "a.b", "1"))}, "tenant:"},
		// These look like words of the server's own to the client library.
		{&nats.Msg{Subject: "ledger.default.a.b", Header: nats.Header{"Status": {"408"}}}, "not a JSON object"},
		{&nats.Msg{Subject: "ledger.default.a.b", Header: nats.Header{"Status": {"409"}, "Description": {"Consumer Deleted"}}}, "not a JSON object"},
	}
	for i, c := range bad {
		_, err := a.nats().PublishMsg(t.Context(), c.msg)
		require.NoError(t, err)
		a.emit("a.b", fmt.Sprint(i))
	}
	a.waitUntilIdle("global")
	// A new consumer meets them all again.
	require.NoError(t, a.nats().DeleteConsumer(t.Context(), "LEDGER", "live-global"))
	a.waitUntilIdle("global")
	requireOnceEach(t, receiver, len(bad))

	listed := printed[[]eventlog.SetAside](a, "events", "set-aside")
	require.Len(t, listed, len(bad))
	for _, record := range listed {
		assert.Contains(t, record.Reason, bad[record.Sequence/2].reason)
	}
	assert.InDelta(t, len(bad), a.metric(`ledgerhook_set_aside_total{reader="log"}`), 0)
}

func TestAnEventWithAMalformedNATSHeaderIsRetriedLikeAnyOther(t *testing.T) {
	t.Parallel()
	receiver := testbed.NewReceiver(t, failFirstAttempt)
	a := serve(t, env{"WEBHOOK_URL": receiver.URL, "RETRY_SCHEDULE": "10ms"})
	// The client library would not send this.
	const header = "NATS/1.0\r\nX-Note: a\r\nb\r\n\r\n"
	body := cloudEvent("1", "a.b", "1")
	conn, err := new(net.Dialer).DialContext(t.Context(), "tcp", a.env["NATS_LISTEN"])
	require.NoError(t, err)
	defer conn.Close()
	fmt.Fprintf(conn, "CONNECT {\"headers\":true}\r\nHPUB ledger.default.a.b %d %d\r\n%s%s\r\n", len(header), len(header+body), header, body)
	assert.Equal(t, 2, receiver.Wait(2)[1].Attempt())
}
