package e2e

import (
	"encoding/json"
	"fmt"
	"net/http"
	"os/exec"
	"strings"
	"sync/atomic"
	"testing"

	standardwebhooks "github.com/standard-webhooks/standard-webhooks/libraries/go"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/delivery/format"
	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
)

// A captured request is as the scripts of other languages take it.
type captured struct {
	Secret  string            `json:"secret"`
	Headers map[string]string `json:"headers"`
	Body    string            `json:"body"`
}

func capture(r testbed.Request, secret string) string {
	c := captured{secret, map[string]string{}, r.Body}
	for name := range r.Header {
		c.Headers[strings.ToLower(name)] = r.Header.Get(name)
	}
	text, _ := json.Marshal(c)
	return string(text)
}

func verifyStandard(r testbed.Request, secret string) error {
	verifier, err := standardwebhooks.NewWebhook(secret)
	if err != nil {
		return err
	}
	return verifier.Verify([]byte(r.Body), r.Header)
}

// deliverInEveryFormat returns a request and its secret, by format.
func deliverInEveryFormat(t *testing.T) (requests map[string]testbed.Request, secrets map[string]string) {
	t.Helper()
	a, receiver := serve(t, nil), testbed.NewReceiver(t, nil)
	requests, secrets = map[string]testbed.Request{}, map[string]string{}
	for _, name := range format.Names() {
		secrets[name] = a.secret("acme", a.createEndpoint("acme", receiver.URL+"/"+name, fmt.Sprintf(`,"format":%q`, name)))
	}
	a.emitFor("acme", "payout.complete", `{"note":"é <&>","amount":637831257272814404}`)
	for _, r := range receiver.Wait(len(secrets)) {
		want := `"note":"é <&>","amount":637831257272814404}`
		if r.Path == "/slack" {
			want = `amount: 637831257272814404\nnote: é &lt;&amp;&gt;`
		}
		require.Contains(t, r.Body, want)
		requests[r.Path[1:]] = r
	}
	return requests, secrets
}

func TestIndependentVerifiersAcceptEveryFormat(t *testing.T) {
	t.Parallel()
	requests, secrets := deliverInEveryFormat(t)
	assert.NotEqual(t, secrets["standard"], secrets["blindpay"])
	assert.True(t, requests["blnk"].SignedByBlnk(secrets["blnk"]))
	for _, name := range []string{"standard", "blindpay", "cloudevents"} {
		require.NoError(t, verifyStandard(requests[name], secrets[name]))
		require.Error(t, verifyStandard(requests[name], secrets["blnk"]))
	}
	t.Run("svix", func(t *testing.T) {
		for _, name := range []string{"standard", "blindpay"} {
			assert.Contains(t, node(t, capture(requests[name], secrets[name]), "svix.js"), "payout.complete")
		}
	})
}

// snippets returns the code blocks of a language on the page about verifying.
func snippets(t *testing.T, language string) string {
	t.Helper()
	code := strings.Join(testbed.ReadPage(t, "docs/verifying.md").Blocks(language), "")
	require.NotEmpty(t, code)
	return code
}

func TestTheSnippetsInTheDocsAcceptEveryFormatAndRefuseAChangedBody(t *testing.T) {
	t.Parallel()
	requests, secrets := deliverInEveryFormat(t)
	// Each script reads lines of "function request", and prints what the function says.
	var input, want string
	for name, r := range requests {
		scheme := string(format.Format(name).Scheme())
		changed := r
		changed.Body = strings.Replace(r.Body, "404", "405", 1)
		input += fmt.Sprintf("%s %s\n%[1]s %[3]s\n", scheme, capture(r, secrets[name]), capture(changed, secrets[name]))
		want += "true\nfalse\n"
	}
	for language, c := range map[string]struct {
		command      []string
		file, driver string
	}{
		"js": {[]string{"node"}, "verify.mjs", `
			import fs from "node:fs";
			for (const line of fs.readFileSync(0, "utf8").trim().split("\n")) {
			  const [scheme] = line.split(" ", 1), r = JSON.parse(line.slice(scheme.length));
			  console.log({ standard: verifyStandard, blnk: verifyBlnk, bluvo: verifyBluvo }[scheme](r.secret, r.headers, Buffer.from(r.body)));
			}`},
		"python": {[]string{"python3"}, "verify.py", "import json, sys\nfor line in sys.stdin:\n  scheme, text = line.split(' ', 1)\n  r = json.loads(text)\n" +
			"  print(str(globals()['verify_' + scheme](r['secret'], r['headers'], r['body'].encode())).lower())\n"},
		"go": {[]string{"go", "run"}, "verify.go", `
			func main() {
				for lines := bufio.NewScanner(os.Stdin); lines.Scan(); {
					scheme, text, _ := strings.Cut(lines.Text(), " ")
					var r struct { Secret, Body string; Headers map[string]string }
					json.Unmarshal([]byte(text), &r)
					request, answer := httptest.NewRequest("POST", "/", strings.NewReader(r.Body)), httptest.NewRecorder()
					for name, value := range r.Headers { request.Header.Set(name, value) }
					handler, _ := verified(signature.Scheme(scheme), r.Secret, http.HandlerFunc(func(http.ResponseWriter, *http.Request) {}))
					handler.ServeHTTP(answer, request)
					fmt.Println(answer.Code == 200)
				}
			}`},
	} {
		t.Run(language, func(t *testing.T) {
			code := snippets(t, language) + c.driver
			if language == "go" {
				code = `package main; import ("bufio"; "encoding/json"; "fmt"; "net/http/httptest"; "os"; "strings")` + "\n" + code
			}
			cmd := exec.CommandContext(t.Context(), testbed.Tool(t, c.command[0]), append(c.command[1:], writeFile(t, c.file, []byte(code)))...)
			cmd.Stdin = strings.NewReader(input)
			output, err := cmd.CombinedOutput()
			require.NoError(t, err, string(output))
			assert.Equal(t, want, string(output))
		})
	}
}

func TestTheGlobalWebhookAndListenTakeEveryFormat(t *testing.T) {
	t.Parallel()
	address := testbed.Address(t)
	listen := spawn(t, checkedBinary, nil, "", "listen", "--addr", address, "--secret", signingSecret)
	listen.waitForLog("Listening")
	for _, name := range format.Names() {
		a := serve(t, env{"WEBHOOK_URL": "http://" + address + "/" + name, "WEBHOOK_FORMAT": name})
		a.emit("a.b", `{"type":"theirs"}`)
		listen.waitForOutput("/" + name + ` +#1 +a\.b .* signature verified`)
		a.stop()
	}
	refused := newApp(t, env{"WEBHOOK_URL": "http://" + address, "WEBHOOK_FORMAT": "standard", "SIGNING_SECRET": "not-base64"}).run("", "serve")
	assert.Contains(t, refused.stderr, `LEDGERHOOK_SIGNING_SECRET: the secret must be "whsec_" and base64`)
}

func TestNodesCloudEventsAndNATSPackagesPublishAndReadOurs(t *testing.T) {
	t.Parallel()
	a, receiver := serve(t, nil), testbed.NewReceiver(t, nil)
	a.createEndpoint("acme", receiver.URL, `,"format":"cloudevents"`)
	node(t, "", "cloudevents.js", "publish", a.env["NATS_LISTEN"], a.env["URL"], apiKey)
	receiver.Wait(4)
	for _, id := range []string{"nats-structured", "nats-binary", "http-structured", "http-binary"} {
		assert.Equal(t, id+" payout.new /node eu 250.00\n", node(t, capture(receiver.WaitFor(id), ""), "cloudevents.js", "read"))
	}
}

func TestRotationInTwoStepsRejectsNoDelivery(t *testing.T) {
	t.Parallel()
	// The receiver knows one secret at a time.
	var known atomic.Pointer[string]
	var rejected atomic.Int64
	receiver := testbed.NewReceiver(t, func(_ http.ResponseWriter, r testbed.Request) {
		if verifyStandard(r, *known.Load()) != nil {
			rejected.Add(1)
		}
	})
	a := serve(t, nil)
	api, id := a.goClient("default", apiKey), a.createEndpoint("default", receiver.URL, "")
	old := a.secret("default", id)
	known.Store(&old)
	require.ErrorContains(t, api.ActivateSecret(t.Context(), id), "rotate first")
	probe := func(text string) testbed.Request {
		a.emit("a.b", `"`+text+`"`)
		return receiver.WaitFor(text)
	}
	l := startLoad(a)
	l.waitForMore(t, 20)

	next, err := api.RotateSecret(t.Context(), id)
	require.NoError(t, err)
	require.Error(t, verifyStandard(probe("pending"), next), "a pending secret signs nothing")
	assert.Equal(t, old, a.secret("default", id))
	require.NoError(t, api.ActivateSecret(t.Context(), id))
	both := probe("activated")
	require.NoError(t, verifyStandard(both, old))
	require.NoError(t, verifyStandard(both, next))
	testbed.Eventually(t, "the requests that only the old secret has signed", func() bool {
		consumer, err := a.nats().Consumer(t.Context(), "LEDGER", "live-"+id)
		return err == nil && consumer.CachedInfo().AckFloor.Stream >= both.Sequence()
	})
	known.Store(&next)
	l.waitForMore(t, 20)
	l.requireAllArrive(t, receiver)
	assert.Zero(t, rejected.Load())

	t.Run("svix", func(t *testing.T) {
		for _, secret := range []string{old, next} {
			assert.Contains(t, node(t, capture(both, secret), "svix.js"), "a.b")
		}
	})
}
