package intake_test

import (
	"encoding/base64"
	"encoding/binary"
	"net/http"
	"testing"
	"unicode/utf16"

	"github.com/nats-io/nats.go"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/events/eventlog"
	"github.com/ledgerhook/ledgerhook/internal/events/intake"
	"github.com/ledgerhook/ledgerhook/internal/platform/store"
)

// encodings returns a text in each way in which a publisher may send it.
func encodings(text string) map[string][]byte {
	wide := func(order binary.ByteOrder, units any) []byte {
		encoded, _ := binary.Append(nil, order, units)
		return encoded
	}
	marked := []rune("\uFEFF" + text)
	return map[string][]byte{
		"UTF-8": []byte(text), "with a mark": []byte(string(marked)), "with two": []byte("\uFEFF" + string(marked)), "padded": []byte("\v" + text + "\u00a0\r\n"),
		"UTF-16LE": wide(binary.LittleEndian, utf16.Encode(marked)), "UTF-16BE": wide(binary.BigEndian, utf16.Encode(marked[1:])),
		"UTF-32": wide(binary.LittleEndian, marked),
	}
}

func TestHTTPAndNATSAgreeOnWhatIsAnEvent(t *testing.T) {
	t.Parallel()
	const eventType, data = "urn:bank:payout/v1.new", `{"to":"José","amount":1.10}`
	const attributes = `"id":"1","source":"/s","type":"` + eventType + `"`
	const short = `{"event":"` + eventType + `","data":` + data
	inHeaders := func(id string) http.Header {
		return http.Header{"Ce-Specversion": {"1.0"}, "Ce-Id": {id}, "Ce-Source": {"/s"}, "Ce-Type": {eventType}}
	}
	for _, c := range []struct {
		header http.Header
		body   string
		// refusal is part of the reason that both give, and empty for an event.
		refusal string
	}{
		{body: `{"specversion":"1.0",` + attributes + `,"data":` + data + `}`},
		{body: `{"SpecVersion":"1.0","Id":"1","Source":"/s","Type":"` + eventType + `","Data":` + data + `}`},
		{body: `{"specversion":"1.0",` + attributes + `,"data_base64":"` + base64.StdEncoding.EncodeToString([]byte("\uFEFF"+data)) + `"}`},
		{body: `{"specversion":"1.0",` + attributes + `,"data":` + data + `}`, header: http.Header{"Ce-Id": {"1"}}},
		{body: data, header: inHeaders("10%ab")},
		{body: data, header: inHeaders(`"a b"`)},
		{body: short + `,"eventId":"1"}`},
		{body: short + `,"eventId":"1","timestamp":"2026-01-02T03:04:05+01:00"}`},
		{body: short + `,"eventId":"1","timestamp":""}`},

		{body: short + `,"eventId":"1","timestamp":"today"}`, refusal: "timestamp: "},
		{body: short + `,"eventId":7}`, refusal: "eventId: must be a string"},
		{body: short + `,"eventId":"1","id":"2"}`, refusal: `"id" is unknown`},
		{body: short + `,"eventId":"1","data":2}`, refusal: `"data" is given twice`},
		{body: `{"event":"a","eventId":"1"}`, refusal: "data: is required"},
		{body: `{"event":"a b","eventId":"1","data":1}`, refusal: "event: "},
		{body: data, header: http.Header{"Ce-Id": {"1"}}, refusal: "specversion: is required"},
		{body: "words", header: inHeaders("1"), refusal: "data: is not JSON"},
	} {
		for encoding, body := range encodings(c.body) {
			posted, _, httpErr := intake.Request(c.header, body)
			entry, natsErr := eventlog.Read(&store.Message{Subject: "ledger.acme." + eventType, Header: nats.Header(c.header), Data: body})
			if c.refusal != "" {
				require.ErrorContains(t, httpErr, c.refusal, "%s in %s", c.body, encoding)
				require.ErrorContains(t, natsErr, c.refusal, "%s in %s", c.body, encoding)
				continue
			}
			require.NoError(t, httpErr, "%s in %s", c.body, encoding)
			require.NoError(t, natsErr, "%s in %s", c.body, encoding)
			assert.Equal(t, data, string(entry.Event.Data))
			assert.Equal(t, posted[0].WebhookID("acme"), entry.WebhookID)
			assert.Equal(t, string(posted[0].AppendConforming(nil)), string(entry.Event.AppendConforming(nil)))
		}
	}
}
