package e2e

import (
	"fmt"
	"net/http"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
	"github.com/ledgerhook/ledgerhook/pkg/event"
)

func cloudEvent(id, eventType, data string) string {
	return fmt.Sprintf(`{"specversion":"1.0","source":"test","id":%q,"type":%q,"data":%s}`, id, eventType, data)
}

// waysIn returns every way to publish data as an event of type a.b with an id.
func (a *app) waysIn() map[string]func(id, data string) {
	overHTTP := func(body string, headers ...string) {
		answer := a.call(http.MethodPost, "/v1/events", body, headers...)
		require.Equal(a.t, http.StatusAccepted, answer.status, answer.body)
	}
	overNATS := func(body string, header nats.Header) {
		_, err := a.nats().PublishMsg(a.t.Context(), &nats.Msg{Subject: "ledger.default.a.b", Header: header, Data: []byte(body)})
		require.NoError(a.t, err)
	}
	return map[string]func(id, data string){
		"HTTP short":      func(id, data string) { overHTTP(fmt.Sprintf(`{"event":"a.b","eventId":%q,"data":%s}`, id, data)) },
		"HTTP structured": func(id, data string) { overHTTP(cloudEvent(id, "a.b", data), "Content-Type", event.ContentType) },
		"HTTP batch":      func(id, data string) { overHTTP("[" + cloudEvent(id, "a.b", data) + "]") },
		"HTTP binary": func(id, data string) {
			overHTTP(data, "ce-specversion", "1.0", "ce-source", "test", "ce-id", id, "ce-type", "a.b", "Content-Type", "application/json")
		},
		"NATS structured": func(id, data string) { overNATS(cloudEvent(id, "a.b", data), nil) },
		"NATS binary": func(id, data string) {
			overNATS(data, nats.Header{"CE-SpecVersion": {"1.0"}, "Ce-Source": {"test"}, "ce-id": {id}, "ce-type": {"a.b"}})
		},
		"Go publisher": func(id, data string) {
			_, err := a.publisher("").Publish(a.t.Context(), event.Event{Source: "test", ID: id, Type: "a.b", Data: []byte(data)})
			require.NoError(a.t, err)
		},
		"Blnk": func(id, data string) {
			answer := a.fromBlnk(fmt.Sprintf(`{"event":"a.b","data":%s,"unique":%q}`, data, id), testbed.BlnkSecret, time.Now())
			require.Equal(a.t, http.StatusOK, answer.status, answer.body)
		},
	}
}

func TestDataArrivesDigitForDigitByEveryWayIn(t *testing.T) {
	t.Parallel()
	receiver := testbed.NewReceiver(t, nil)
	a := serve(t, env{"WEBHOOK_URL": receiver.URL, "BLNK_SECRET": testbed.BlnkSecret})
	ways := a.waysIn()
	arrives := func(t require.TestingT, way string, document testbed.Document) {
		n := receiver.Count()
		ways[way](fmt.Sprint("id", n), document.Loose)
		got := receiver.Wait(n + 1)[n]
		require.Equal(t, `{"event":"a.b","data":`+document.Tight+`}`, got.Body, way)
		require.True(t, got.SignedByBlnk(signingSecret))
	}

	const amounts = `{"z":637831257272814404,"m":1234567890123456789012345,"round":1000000000000000000000000,` +
		`"a":0.123456789012345678901,"dust":0.000000000000000000001}`
	var names []string
	for way := range ways {
		arrives(t, way, testbed.Document{Loose: amounts, Tight: amounts})
		names = append(names, way)
	}
	rapid.Check(t, func(t *rapid.T) {
		document := testbed.Documents().Draw(t, "data")
		for _, way := range names {
			arrives(t, way, document)
		}
	})
}

func TestAnIndentedEventVerifiesRawAndRestringified(t *testing.T) {
	t.Parallel()
	receiver := testbed.NewReceiver(t, nil)
	a := serve(t, env{"WEBHOOK_URL": receiver.URL})
	a.emit("transaction.applied", "{\n  \"amount\": 100.00,\n  \"note\": \"a \\u003c b \\u0026 caf\\u00e9 <&é\"\n}")
	got := receiver.Wait(1)[0]
	assert.Equal(t, `{"event":"transaction.applied","data":{"amount":100,"note":"a < b & café <&é"}}`, got.Body)
	assert.True(t, got.SignedByBlnk(signingSecret))

	t.Run("in Node", func(t *testing.T) {
		const script = `const [secret, timestamp] = process.argv.slice(1), body = JSON.parse(fs.readFileSync(0, "utf8"));
			console.log(require("crypto").createHmac("sha256", secret).update(timestamp + "." + JSON.stringify(body)).digest("hex"))`
		node := exec.CommandContext(t.Context(), testbed.Tool(t, "node"), "-e", script, signingSecret, got.Header.Get("X-Blnk-Timestamp"))
		node.Stdin = strings.NewReader(got.Body)
		signature, err := node.Output()
		require.NoError(t, err)
		assert.Equal(t, got.Header.Get("X-Blnk-Signature"), strings.TrimSpace(string(signature)))
	})
}
