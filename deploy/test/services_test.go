package deploy_test

import (
	"crypto/rand"
	"encoding/base64"
	"fmt"
	"net/http"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestTheDevOverlayAsProcesses(t *testing.T) {
	c := startCluster(t, mustRender(t, dev))
	l := newLoad(c, 1)
	l.start(100)
	within(t, time.Minute, "the load", func() bool { return l.count() > 200 })
	c.roll(c.services)
	assert.Zero(t, l.settle().duplicates, "a rolling restart sends nothing twice")

	checkStreams(t, c)
	checkReplay(t, l)
	checkPortal(t, l)
	checkWritesAreReadAtOnce(t, c)
	checkPublisher(t, c)
	checkTiltButton(t, l)
	checkMetrics(t, c)
	checkIngressHealthPath(t, c)
	checkLoweredRetention(t, c)
	checkAlertsForWhatIsDown(t, c)
}

func TestTheProdOverlayStartsWithSecretsOfItsOwn(t *testing.T) {
	m := mustRender(t, prod)
	m.secrets = mustRender(t, dev).secrets
	for _, s := range m.secrets {
		for key := range s.Data {
			s.Data[key] = []byte("1e5" + rand.Text()) // NATS would take its start for a number
		}
		if strings.HasPrefix(s.Name, "ledgerhook-encryption") {
			s.Data["key"] = []byte(base64.StdEncoding.EncodeToString([]byte(rand.Text() + "123456")))
		}
	}
	c := startCluster(t, m)
	status, text := c.try(http.MethodPost, endpointsOf("acme"), `{"url":"https://`+c.receiverAt+`"}`)
	assert.Equal(t, http.StatusBadRequest, status)
	assert.Contains(t, text, "loopback")
	reply, err := c.asPublisher().Request("ledgerhook.check.default", []byte("{}"), 10*time.Second)
	require.NoError(t, err)
	assert.Contains(t, string(reply.Data), `"allowed":true`)
}

func checkStreams(t *testing.T, c *cluster) {
	t.Helper()
	js, err := jetstream.New(c.asService())
	require.NoError(t, err)
	streams := 0
	for info := range js.ListStreams(t.Context()).Info() {
		assert.Equal(t, 3, info.Config.Replicas, info.Config.Name)
		streams++
	}
	assert.Greater(t, streams, 10)
	settings, _ := c.nodes[0].get("monitor", "/varz")
	assert.Contains(t, settings, `"sync_always": true`)
	assert.Contains(t, settings, `"version": "`+strings.TrimSuffix(strings.TrimPrefix(c.nodes[0].spec.Containers[0].Image, "nats:"), "-alpine")+`"`)
}

func checkReplay(t *testing.T, l *load) {
	t.Helper()
	type job struct {
		ID, State        string
		Total, Delivered int
	}
	started := call[job](l.c, http.MethodPost, "/v1/replays", fmt.Sprintf(`{"endpoint_id":%q,"from_seq":1,"to_seq":200}`, l.endpoint))
	require.Greater(t, started.Total, 100)
	within(t, time.Minute, "the replay", func() bool {
		return call[job](l.c, http.MethodGet, "/v1/replays/"+started.ID, "") == job{started.ID, "done", started.Total, started.Total}
	})
	v := l.judge(l.receivers.since(0))
	assert.Empty(t, v.faults)
	assert.Equal(t, started.Total, v.duplicates)
}

func checkPortal(t *testing.T, l *load) {
	t.Helper()
	status, header, _ := l.c.request(http.MethodGet, call[created](l.c, http.MethodGet, "/v1/instances/default/webhook-endpoints/portal-access", "").URL, "")
	require.Equal(t, http.StatusSeeOther, status)
	cookie, _, _ := strings.Cut(header.Get("Set-Cookie"), ";")
	for _, replica := range l.c.apis {
		_, _, page := l.c.request(http.MethodGet, replica+header.Get("Location"), "", "Cookie", cookie)
		assert.Contains(t, page, l.endpoint)
	}
}

// Each call goes to the other replica than the last.
func checkWritesAreReadAtOnce(t *testing.T, c *cluster) {
	t.Helper()
	has := func(path, want string) bool {
		_, text := c.try(http.MethodGet, path, "")
		return strings.Contains(text, want)
	}
	for i := range 10 {
		for path, body := range map[string]string{
			endpointsOf("acme"):       `{"url":"http://` + c.receiverAt + `","events":["x.y"]}`,
			"/hooks":                  `{"url":"http://` + c.receiverAt + `","type":"PRE_TRANSACTION"}`,
			"/balance-monitors":       `{"balance_id":"bln_x","condition":{"field":"balance","operator":">","value":1,"precision":1}}`,
			"/v1/instances/acme/keys": "{}",
		} {
			made := call[created](c, http.MethodPost, path, body)
			id, list := made.ID+made.Monitor, strings.Replace(path, "/hooks", "/hooks?type=PRE_TRANSACTION", 1)
			assert.True(t, has(list, id), path)
			call[created](c, http.MethodDelete, path+"/"+id, "")
			assert.False(t, has(list, id), path)
		}
		id := fmt.Sprint("seen-", i)
		call[created](c, http.MethodPost, "/v1/events", `{"event":"a.b","eventId":"`+id+`","data":1}`)
		assert.True(t, has("/v1/trace?id="+id, id))
	}
}

func checkPublisher(t *testing.T, c *cluster) {
	t.Helper()
	_, err := nats.Connect(c.natsURL())
	require.ErrorIs(t, err, nats.ErrAuthorization)
	refusals := make(chan error, 100)
	nc := c.asPublisher(nats.ErrorHandler(func(_ *nats.Conn, _ *nats.Subscription, err error) { refusals <- err }))
	refused := func(subject string, err error) {
		require.NoError(t, err)
		select {
		case refusal := <-refusals:
			assert.ErrorContains(t, refusal, subject)
		case <-time.After(10 * time.Second):
			t.Errorf("the publisher may use %s", subject)
		}
	}
	for _, subject := range []string{
		"ledger.other.a", "ledger.system.a", "ledgerhook.check.other", "ledgerhook.test.x", "$KV.LEDGERHOOK_ENDPOINTS.x",
		"$JS.API.STREAM.MSG.GET.LEDGER", "$JS.API.STREAM.MSG.GET.KV_LEDGERHOOK_ENDPOINTS", "$JS.API.CONSUMER.CREATE.LEDGER",
	} {
		refused(subject, nc.Publish(subject, []byte("{}")))
	}
	for _, subject := range []string{">", "ledger.>", "$KV.>"} {
		_, err := nc.SubscribeSync(subject)
		refused(subject, err)
	}

	inboxes, err := nc.SubscribeSync("_INBOX.>")
	require.NoError(t, err)
	watched, err := c.asService().SubscribeSync("ledger.other.>")
	require.NoError(t, err)
	call[created](c, http.MethodGet, "/v1/status", "") // the services' inboxes are busy
	require.NoError(t, nc.PublishRequest("ledger.default.a", "ledger.other.a", []byte("no event")))
	_, err = inboxes.NextMsg(time.Second)
	require.ErrorIs(t, err, nats.ErrTimeout)
	_, err = watched.NextMsg(time.Second)
	require.ErrorIs(t, err, nats.ErrTimeout, "a reply address must not reach another tenant's subjects")

	batch := strings.Repeat(`{"event":"a.b","data":1}`+"\n", 100)
	run(t, c.dir, "env", "LEDGERHOOK_NATS_URL="+c.natsURL(), "LEDGERHOOK_NATS_USER=publisher-default",
		"LEDGERHOOK_NATS_PASSWORD="+c.secretValue("nats-passwords", "publisher-default"), "sh", "-c", `echo "$1" | "$0" publish -`, binaries(t)+"/ledgerhook", batch)
}

func checkTiltButton(t *testing.T, l *load) {
	t.Helper()
	_, from := l.receivers.state()
	run(t, root, "env", "NO_PROXY=*", "sh", "-c", strings.Replace(runTiltfile(t).commands["publish-samples"], "http://127.0.0.1:8080", l.c.apis[0], 1))
	within(t, time.Minute, "the samples", func() bool { return strings.Contains(fmt.Sprint(l.receivers.since(from)), "po_1") })
}

// metrics returns what the services export, all in one text.
func (c *cluster) metrics() (exported string) {
	for _, p := range c.services {
		if !p.ended() {
			text, _ := p.get("health", "/metrics")
			exported += text
		}
	}
	return exported
}

func checkMetrics(t *testing.T, c *cluster) {
	t.Helper()
	var exported string
	within(t, 2*time.Minute, "every store to be forecast", func() bool {
		exported = c.metrics()
		return strings.Contains(exported, `ledgerhook_days_until_full{store="memory"}`) && !regexp.MustCompile(`forecast_unknown\{.*\} 1`).MatchString(exported)
	})
	assert.Regexp(t, `fullness_ratio\{stream="LEDGERHOOK_ATTEMPTS"\} [1-9]`, exported)
	assert.NotContains(t, exported, sourceMetrics, "an installation without a database must raise no alert about one")
	const certificateMetric = "ledgerhook_certificate_left_seconds"
	assert.NotContains(t, exported, certificateMetric, "nor must one without a certificate")
	checkMetricsInUse(t, exported, func(name string) bool { return !strings.HasPrefix(name, sourceMetrics) && name != certificateMetric })
}

// checkMetricsInUse checks that the rules, the triggers and the dashboard select and group
// the chosen metrics only by names and labels that are exported, and that the docs list them.
func checkMetricsInUse(t *testing.T, exported string, chosen func(name string) bool) {
	t.Helper()
	m := mustRender(t, everything)
	queries := strings.ReplaceAll(fmt.Sprint(m.rules, m.scalers, m.configMap("ledgerhook-dashboard")), `\"`, `"`)
	uses := regexp.MustCompile(`(?:by \(([^)]*)\) \((?:\w+\()?)?(ledgerhook_\w+)(?:\{([^}]*)\})?`).FindAllStringSubmatch(queries, -1)
	checked := 0
	for _, use := range uses {
		groups, name, selectors := use[1], use[2], use[3]
		if !chosen(name) {
			continue
		}
		checked++
		series := strings.Join(regexp.MustCompile(`(?m)^`+name+`[ {].*`).FindAllString(exported, -1), "\n")
		assert.NotEmpty(t, series, name)
		for selector := range strings.SplitSeq(selectors, ",") {
			assert.Contains(t, series, strings.Replace(selector, "!=", "=", 1), use[0])
		}
		for label := range strings.FieldsSeq(strings.ReplaceAll(groups, ",", " ")) {
			assert.Regexp(t, `[{,]`+label+`="`, series, use[0])
		}
		assert.Contains(t, readFile(t, "docs/monitoring.md"), "`"+strings.TrimSuffix(name, "_bucket")+"`")
	}
	require.GreaterOrEqual(t, checked, 10)
}
