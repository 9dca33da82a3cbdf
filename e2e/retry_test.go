package e2e

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/delivery/attempt"
	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
)

// refusing answers with the status to bodies that have the text.
func refusing(text string, status int) testbed.Responder {
	return func(w http.ResponseWriter, r testbed.Request) {
		if r.Has(text) {
			w.WriteHeader(status)
		}
	}
}

func TestRetriesAreOnTimeWhileFailuresKeepComing(t *testing.T) {
	t.Parallel()
	receiver := testbed.NewReceiver(t, testbed.Status(http.StatusInternalServerError))
	a := serveUnderLoad(t, env{"WEBHOOK_URL": receiver.URL, "RETRY_SCHEDULE": "1s", "SYNC": "2m"})
	a.emit("a.b", `"first"`)
	// Steady naks would keep putting the server's timer back, until its window was full.
	sent := 0
	for ; len(receiver.With("first")) < 2; sent++ {
		a.emit("a.b", "0")
		time.Sleep(2 * time.Millisecond)
	}
	assert.Less(t, sent, 5000)
}

func TestAnExhaustedDeliveryIsRecordedAsFailed(t *testing.T) {
	t.Parallel()
	receiver := testbed.NewReceiver(t, func(w http.ResponseWriter, r testbed.Request) {
		w.WriteHeader(http.StatusTeapot)
		fmt.Fprint(w, "you sent ", r.Header.Get("Authorization"), " ", strings.Repeat("é", 1<<20))
	})
	a := serve(t, env{"WEBHOOK_URL": receiver.URL, "RETRY_SCHEDULE": "600ms,700ms", "WEBHOOK_HEADERS": `{"Authorization":"Bearer token-value"}`})
	a.emit("a.b", "1", "X-Ledgerhook-Tenant", "acme")
	a.waitForState("global", attempt.Failed, 1)

	records, requests := a.attempts("global"), receiver.Requests()
	require.Len(t, records, 3)
	require.Len(t, requests, 3)
	for i, record := range records {
		assert.Equal(t, i+1, record.Number)
		assert.Equal(t, i+1, requests[i].Attempt())
		assert.Equal(t, requests[0].ID(), record.WebhookID)
		assert.Equal(t, requests[0].ID(), requests[i].ID())
		assert.True(t, requests[i].SignedByBlnk(signingSecret))
		assert.Equal(t, "acme", record.Tenant)
		assert.Equal(t, http.StatusTeapot, record.Status)
		assert.Equal(t, "you sent [redacted] "+strings.Repeat("é", 980), record.Answer)
		assert.WithinRange(t, requests[i].At, record.Time, record.Time.Add(record.Duration()))
		assert.Equal(t, i == 2, record.Next.IsZero())
	}
	assert.NotEqual(t, requests[0].Header.Get("X-Blnk-Timestamp"), requests[2].Header.Get("X-Blnk-Timestamp"), "each is signed afresh")
	assert.InDelta(t, 1, a.metric(`ledgerhook_attempts_total{kind="global",outcome="failed"}`), 0)
	assert.NotContains(t, a.stderr.String(), "token-value")
}

func TestRetryAfterDelaysOnlyItsOwnEvent(t *testing.T) {
	t.Parallel()
	receiver := testbed.NewReceiver(t, func(w http.ResponseWriter, r testbed.Request) {
		if _, data := r.Event(); r.Attempt() == 1 {
			w.Header().Set("Retry-After", strings.Trim(data, `"`))
			w.WriteHeader(http.StatusTooManyRequests)
		}
	})
	a := serve(t, env{"WEBHOOK_URL": receiver.URL, "RETRY_SCHEDULE": "10ms"})
	date := time.Now().Add(5 * time.Second).Truncate(time.Second)
	a.emit("a.b", `"9999999999999"`)
	a.emit("a.b", `"3"`)
	a.emit("a.b", `"`+date.UTC().Format(http.TimeFormat)+`"`)
	a.emit("a.b", `"soon"`)
	a.waitForState("global", attempt.Delivered, 3)

	seconds := receiver.With(`"3"`)
	assert.GreaterOrEqual(t, seconds[1].At.Sub(seconds[0].At), 3*time.Second)
	assert.False(t, receiver.With("GMT")[1].At.Before(date))
	for _, record := range a.attempts("global") {
		if record.Sequence == 1 {
			assert.WithinDuration(t, record.Time.Add(24*time.Hour), record.Next, time.Minute)
		}
	}
	assert.Len(t, receiver.With("999"), 1)
}

func TestRedirectsAndUntrustedCertificatesAreFailuresThatAreRetried(t *testing.T) {
	t.Parallel()
	elsewhere := testbed.NewReceiver(t, nil)
	redirecting := testbed.NewReceiver(t, func(w http.ResponseWriter, r testbed.Request) {
		w.Header().Set("Location", elsewhere.URL)
		w.WriteHeader(http.StatusTemporaryRedirect)
		fmt.Fprint(w, "cannot POST ", r.Path)
	})
	untrusted := httptest.NewUnstartedServer(elsewhere)
	untrusted.Config.ErrorLog = discardLog()
	untrusted.StartTLS()
	t.Cleanup(untrusted.Close)

	// No resolver is asked about a name with a label of more than 63 bytes.
	unresolvable := "http://" + strings.Repeat("a", 64) + ".invalid"
	for problem, url := range map[string]string{"redirect": redirecting.URL, "certificate": untrusted.URL, "no such host": unresolvable} {
		url = strings.Replace(url, "//", "//user:password-in-url@", 1) + "/token-in-path-of-the-url"
		a := serve(t, env{"WEBHOOK_URL": url, "RETRY_SCHEDULE": "10ms"})
		a.emit("a.b", "1")
		failed := a.waitForState("global", attempt.Failed, 1)[0]
		assert.Equal(t, 2, failed.Number)
		assert.Contains(t, failed.Error, problem)
		assert.NotRegexp(t, "password-in-url|token-in-path", failed.Error+failed.Answer+a.stderr.String())
	}
	assert.Zero(t, elsewhere.Count())
	user, password, _ := (&http.Request{Header: redirecting.Requests()[0].Header}).BasicAuth()
	assert.Equal(t, "user:password-in-url", user+":"+password)
}

func TestAnEndlessAnswerWith200IsASuccess(t *testing.T) {
	t.Parallel()
	receiver := testbed.NewReceiver(t, func(w http.ResponseWriter, _ testbed.Request) {
		for err := error(nil); err == nil; {
			_, err = w.Write(make([]byte, 4096))
		}
	})
	a := serve(t, env{"WEBHOOK_URL": receiver.URL, "TIMEOUT": "10m"})
	a.emit("a.b", "1")
	assert.Len(t, a.waitForState("global", attempt.Delivered, 1)[0].Answer, attempt.AnswerLength)
}
