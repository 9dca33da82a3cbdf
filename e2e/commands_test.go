package e2e

import (
	"encoding/json"
	"net/http"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
)

func TestPublishReadsAFileHoweverItWasSaved(t *testing.T) {
	t.Parallel()
	receiver := testbed.NewReceiver(t, nil)
	a := serve(t, env{"WEBHOOK_URL": receiver.URL})
	const line = `{"event":"a.b","data":{"name":"é😀","amount":637831257272814404}}`
	spellings := testbed.Spellings(line + "\n" + line + "\n")
	for name, content := range spellings {
		got := a.run("", "publish", writeFile(t, "events.jsonl", content))
		require.Zero(t, got.code, "%s: %s", name, got.stderr)
		assert.Contains(t, got.stdout, "published 2 of 2")
	}
	for _, request := range receiver.Wait(2 * len(spellings)) {
		assert.Equal(t, line, request.Body)
	}
}

func TestPublishSaysWhatWasAndWasNotPublished(t *testing.T) {
	t.Parallel()
	a := serve(t, env{"MAX_BYTES": "1KiB"})
	good := `{"event":"a.b","data":"` + strings.Repeat("x", 200) + "\"}\n"

	bad := a.run(good+"\n{\"event\":\"a.b\",\n"+good+`{"event":"a b","data":1}`, "publish", "-")
	assert.Equal(t, 1, bad.code)
	assert.Regexp(t, `(?s)line 3: not valid JSON.*line 5: event:.*nothing was published`, bad.stderr)

	partial := a.run(strings.Repeat(good, 5), "publish")
	assert.Equal(t, 1, partial.code)
	assert.Equal(t, "published 2 of 5, at sequences 1 to 2; not acknowledged: events 3 to 5 (lines 3 to 5)\n", partial.stdout)
	assert.Contains(t, partial.stderr, "the stream is full")
	assert.JSONEq(t, `[{"line":1,"id":"x","sequence":3,"duplicate":false}]`, a.run(`{"event":"a","eventId":"x","data":1}`, "publish", "--json").stdout)

	a.stop()
	away := a.run(good, "publish")
	assert.Equal(t, 1, away.code)
	assert.Contains(t, away.stderr, "cannot reach NATS")
	assert.Contains(t, away.stdout, "published 0 of 1")
}

func TestListenVerifiesWithTheSecretThatServeGenerates(t *testing.T) {
	t.Parallel()
	address := testbed.Address(t)
	a := newApp(t, env{"SIGNING_SECRET": "", "WEBHOOK_URL": "http://" + address})
	listen := spawn(t, checkedBinary, a.env, "", "listen", "--addr", address)
	listen.waitForLog("Listening")
	a.start().emit("a.b", `{"amount":637831257272814404}`)
	forged := a.request(http.MethodPost, "http://"+address, "\x1b[2J", "X-Blnk-Timestamp", "1", "X-Blnk-Signature", "00")
	assert.Equal(t, http.StatusUnauthorized, forged.status)
	testbed.Eventually(t, "both requests", func() bool { return strings.Count(listen.stdout.String(), "\n") == 4 })
	printed := listen.stdout.String()
	assert.Regexp(t, `a\.b .* signature verified  -> 200\n  \{"event":"a.b","data":\{"amount":637831257272814404\}\}`, printed)
	assert.Contains(t, printed, "NOT VERIFIED")
	assert.NotContains(t, printed, "\x1b")

	listen.kill()
	listen = spawn(t, checkedBinary, a.env, "", "listen", "--addr", address, "--json", "--status", "500")
	listen.waitForLog("Listening")
	a.emit("c.d", "1")
	var line struct {
		Verified bool
		Status   int
	}
	testbed.Eventually(t, "a line of JSON", func() bool {
		return json.NewDecoder(strings.NewReader(listen.stdout.String())).Decode(&line) == nil
	})
	assert.True(t, line.Verified)
	assert.Equal(t, http.StatusInternalServerError, line.Status)
}

func TestDemoOnceShowsARetryAndIgnoresTheRealSettings(t *testing.T) {
	t.Parallel()
	production := testbed.NewReceiver(t, nil)
	got := command(t, env{"WEBHOOK_URL": production.URL, "NATS_URL": "nats://" + testbed.Address(t)}, "", "demo", "--once")
	require.Zero(t, got.code, got.stderr)
	assert.Contains(t, got.stdout, "attempt 1  signature verified  -> 500")
	assert.Contains(t, got.stdout, "attempt 2  signature verified  -> 200")
	assert.NotContains(t, got.stdout, "NOT VERIFIED")
	assert.Zero(t, production.Count())
}

func TestDemoStaysUpForTheUsersOwnEvents(t *testing.T) {
	t.Parallel()
	demo := spawn(t, checkedBinary, nil, "", "demo")
	var printed []string
	testbed.Eventually(t, "the instructions", func() bool {
		printed = regexp.MustCompile(`curl (\S+) -H 'Authorization: (.*)' \\\n +-d '(.*)'`).FindStringSubmatch(demo.stdout.String())
		return printed != nil
	})
	answer := newApp(t, nil).request(http.MethodPost, printed[1], printed[3], "Authorization", printed[2])
	require.Equal(t, http.StatusAccepted, answer.status, answer.body)
	testbed.Eventually(t, "the delivery", func() bool { return strings.Contains(demo.stdout.String(), `"precise_amount":1250}`) })
	require.NoError(t, demo.cmd.Process.Signal(syscall.SIGINT))
	assert.Zero(t, demo.wait())
}
