package groupcommit

import (
	"bufio"
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"regexp"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/nats-io/nats-server/v2/server"
	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/ledgerhook/ledgerhook/internal/tools/testbed"
	"github.com/ledgerhook/ledgerhook/streams"
)

// A rig is a server that syncs every write, with or without group commits, and a publisher that sends exact bytes.
type rig struct {
	t         *testing.T
	server    *server.Server
	js        jetstream.JetStream
	publisher *wire
	responses *inbox
}

type rigOptions struct {
	grouped            bool
	maxStore, maxBytes int64
}

func newRig(t *testing.T, options rigOptions) *rig {
	t.Helper()
	srv, err := server.NewServer(&server.Options{
		DontListen: true, JetStream: true, StoreDir: t.TempDir(), SyncAlways: true, NoLog: true, NoSigs: true,
		Username: "user", Password: `pass"word`, JetStreamMaxStore: options.maxStore, MaxPending: MaxPending,
	})
	require.NoError(t, err)
	srv.Start()
	t.Cleanup(srv.Shutdown)
	require.True(t, srv.ReadyForConnections(testbed.Timeout))
	if options.grouped {
		var logged bytes.Buffer
		stop, err := Start(Config{Server: srv, User: "user", Password: `pass"word`, Log: slog.New(slog.NewTextHandler(&logged, nil))})
		require.NoError(t, err)
		t.Cleanup(func() {
			stop()
			assert.Empty(t, logged.String())
		})
	}
	r := &rig{t: t, server: srv, responses: &inbox{changed: make(chan struct{}, 1)}}
	r.js = testbed.Connect(t, "", nats.InProcessServer(srv), nats.UserInfo("user", `pass"word`))
	_, err = r.js.CreateStream(t.Context(), jetstream.StreamConfig{
		Name: streams.Log, Subjects: []string{"ledger.>"}, Discard: jetstream.DiscardNew, MaxMsgSize: 50_000,
		MaxBytes: options.maxBytes, AllowAtomicPublish: true,
	})
	require.NoError(t, err)
	conn, err := srv.InProcessConn()
	require.NoError(t, err)
	r.publisher = newWire(conn)
	require.NoError(t, r.publisher.open("user", `pass"word`, "reply.>"))
	go r.responses.fill(r.publisher)
	return r
}

// publish sends the messages at once, and returns the response to each one that has a reply subject.
func (r *rig) publish(msgs []message) map[string]string {
	r.t.Helper()
	expected, got := 0, map[string]string{}
	for _, msg := range msgs {
		r.publisher.publish(msg)
		if msg.reply != "" {
			expected++
		}
	}
	require.NoError(r.t, r.publisher.flush())
	testbed.Eventually(r.t, "the responses", func() bool {
		mail, _ := r.responses.takeMail()
		require.NoError(r.t, mail.err)
		for _, response := range mail.responses {
			require.NotContains(r.t, got, response.subject, "a second response")
			// The status for a subject that is not valid repeats the subject, as the server has rewritten it.
			got[response.subject] = strings.Replace(string(response.header), arrivals, logPrefix, 1) + string(response.body)
		}
		return len(got) >= expected
	})
	return got
}

var groupLines = regexp.MustCompile(`Nats-Batch-Id: [0-9a-z]+\r\nNats-Batch-Sequence: \d+\r\n(Nats-Batch-Commit: 1\r\n)?`)

// stored returns the log's messages without the lines that a group adds, and how many of them had such lines.
func (r *rig) stored() (texts []string, grouped int) {
	r.t.Helper()
	stream, err := r.js.Stream(r.t.Context(), streams.Log)
	require.NoError(r.t, err)
	for sequence := range stream.CachedInfo().State.LastSeq {
		// The client library would parse the header, so this asks the API itself.
		reply, err := r.js.Conn().Request("$JS.API.STREAM.MSG.GET."+streams.Log, fmt.Appendf(nil, `{"seq":%d}`, sequence+1), testbed.Timeout)
		require.NoError(r.t, err)
		var response server.JSApiMsgGetResponse
		require.NoError(r.t, json.Unmarshal(reply.Data, &response))
		header := groupLines.ReplaceAllString(string(response.Message.Header), "")
		if len(header) < len(response.Message.Header) {
			grouped++
		}
		texts = append(texts, fmt.Sprintf("%s %q %q", response.Message.Subject, strings.TrimPrefix(header, emptyHeader), response.Message.Data))
	}
	return texts, grouped
}

func header(lines ...string) []byte {
	return []byte(headerStart + strings.Join(lines, lineEnd) + lineEnd + lineEnd)
}

func ordinary(count, size int) []message {
	msgs := make([]message, count)
	for n := range msgs {
		msgs[n] = message{
			subject: "ledger.default.paid", reply: fmt.Sprint("reply.", n), header: header(fmt.Sprint("Nats-Msg-Id: ", n)),
			body: fmt.Appendf(nil, "%0*d", size, n),
		}
	}
	return msgs
}

// oddities change an ordinary message into each of the other kinds that a publisher can send.
func oddities(random *rand.Rand) []func(*message) {
	headers := [][]byte{
		nil, []byte(emptyHeader), header("z: 1", "A:2  ", "z: 3", "ce-id: é"),
		header(fmt.Sprint("Nats-Msg-Id: ", random.IntN(150))), header("Nats-Msg-Id: again"), header("nats-msg-id: again"),
		header("Nats-Expected-Stream: LEDGER"), header("Nats-Expected-Stream: OTHER"),
		header(fmt.Sprint("Nats-Expected-Last-Sequence: ", random.IntN(150))), header("Nats-Expected-Last-Subject-Sequence: 0"),
		header("Nats-Expected-Last-Msg-Id: 3"), header("Nats-TTL: 1s"), header("Nats-Rollup: all"),
		header("Nats-Batch-Id: OWN", "Nats-Batch-Sequence: 1", "Nats-Batch-Commit: 1"), header("Nats-Batch-Id: OWN", "Nats-Batch-Sequence: 2"),
		[]byte("NATS/1.0 503\r\n\r\n"), []byte("NATS/1.0\r\nno colon\r\n\r\n"), []byte("NATS/1.0\r\na: 1\r\n\r\nb: 2\r\n\r\n"), []byte("not a header"),
	}
	changes := []func(*message){
		func(m *message) { m.reply = "" },
		func(m *message) { m.body = nil },
		func(m *message) { m.body = []byte("a\r\nPUB b 0\r\n\r\n") },
		func(m *message) { m.body = make([]byte, 40_000) },
		func(m *message) { m.body = make([]byte, 50_001) },
		func(m *message) { m.subject = "ledger.other.*" },
		func(m *message) { m.subject = "ledger.a..b" },
		func(m *message) { m.subject = "ledger." + strings.Repeat("a.", 40) + "b" },
		func(m *message) { m.subject = "ledger." + strings.Repeat("a", 4070-len(m.reply)) },
	}
	for _, h := range headers {
		changes = append(changes, func(m *message) { m.header = h })
	}
	return changes
}

func TestPublishersSeeWhatTheServerAloneWouldShowThem(t *testing.T) {
	t.Parallel()
	kinds, grouped := len(oddities(rand.New(rand.NewPCG(0, 0)))), 0
	for seed := range kinds {
		random := rand.New(rand.NewPCG(uint64(seed), 0))
		msgs, changes := ordinary(100, 20), oddities(random)
		// Each kind gets a run in which it is the only oddity, so that nothing else keeps it out of a group.
		changes[seed](&msgs[40+random.IntN(20)])
		changes[seed](&msgs[60+random.IntN(20)])
		for range seed % 3 * seed % 4 {
			changes[random.IntN(kinds)](&msgs[random.IntN(40)])
		}
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			alone, together := newRig(t, rigOptions{}), newRig(t, rigOptions{grouped: true})
			assert.Equal(t, alone.publish(msgs), together.publish(msgs))
			want, _ := alone.stored()
			got, count := together.stored()
			assert.Equal(t, want, got)
			grouped += count
		})
	}
	assert.Greater(t, grouped, 10*kinds, "too few messages were stored in groups for the comparison to show anything")
}

// One publisher's odd message must not break the connection that all the others depend on.
func TestOddSubjectsAtTheEndOfAGroupHarmNoOtherPublisher(t *testing.T) {
	t.Parallel()
	for name, odd := range map[string]message{
		"the longest line":                       {subject: "ledger." + strings.Repeat("a", 4085), reply: "r"},
		"a reply subject that only NATS may use": {subject: "ledger.a.b", reply: "$NRG.a"},
		"a reply subject that is not valid":      {subject: "ledger.a.b", reply: "a..b"},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, rigOptions{grouped: true})
			for range 3 {
				for _, msg := range ordinary(60, 5) {
					r.publisher.publish(message{subject: msg.subject, reply: "unheard", body: msg.body})
				}
				r.publisher.publish(odd)
				// A message without a reply subject ends the group.
				r.publish([]message{{subject: "ledger.a.b"}, {subject: "ledger.a.b", reply: "reply.last"}})
			}
			got, _ := r.stored()
			assert.Len(t, got, 3*63)
		})
	}
}

func TestABurstThatTheServerAloneWouldTakeGetsEveryResponse(t *testing.T) {
	t.Parallel()
	r := newRig(t, rigOptions{grouped: true})
	var running sync.WaitGroup
	start, body := make(chan struct{}), make([]byte, 1_000_000) // the log refuses it, so the test writes nothing to disk
	for range 110 {
		js := testbed.Connect(t, "", nats.InProcessServer(r.server), nats.UserInfo("user", `pass"word`))
		running.Go(func() {
			<-start
			ctx, cancel := context.WithTimeout(t.Context(), testbed.Timeout)
			defer cancel()
			_, err := js.Publish(ctx, "ledger.a.b", body)
			assert.ErrorContains(t, err, "message size exceeds maximum allowed")
		})
	}
	close(start)
	running.Wait()
}

func TestAFullLogOrServerTakesAndRefusesTheSameEvents(t *testing.T) {
	t.Parallel()
	for name, options := range map[string]rigOptions{"log": {maxBytes: 100_000}, "server": {maxStore: 100_000}} {
		t.Run(name, func(t *testing.T) {
			msgs := ordinary(100, 10_000)
			want := newRig(t, options).publish(msgs)
			options.grouped = true
			assert.Equal(t, want, newRig(t, options).publish(msgs))
			assert.NotContains(t, want["reply.0"], "error")
			assert.Contains(t, want["reply.99"], "error")
		})
	}
}

func TestWithoutALogPublishersLearnThatNoOneResponds(t *testing.T) {
	t.Parallel()
	r := newRig(t, rigOptions{grouped: true})
	require.NoError(t, r.js.DeleteStream(t.Context(), streams.Log))
	_, err := r.js.Publish(t.Context(), "ledger.default.paid", nil, jetstream.WithRetryAttempts(0))
	require.ErrorIs(t, err, jetstream.ErrNoStreamResponse)
}

func TestASubscriberSeesEachMessageOnceAndUnchanged(t *testing.T) {
	t.Parallel()
	r := newRig(t, rigOptions{grouped: true})
	sub, err := r.js.Conn().SubscribeSync("ledger.>")
	require.NoError(t, err)
	require.NoError(t, r.js.Conn().Flush())
	msgs := ordinary(100, 5)
	msgs[70].header = msgs[69].header
	r.publish(msgs)
	for _, want := range msgs {
		got, err := sub.NextMsg(testbed.Timeout)
		require.NoError(t, err)
		assert.Equal(t, want.body, got.Data)
		assert.Len(t, got.Header, 1)
	}
}

func TestEachOfManyPublishersGetsTheSequenceOfItsOwnEvent(t *testing.T) {
	t.Parallel()
	r := newRig(t, rigOptions{grouped: true})
	const publishers, each = 48, 8
	want := make([]string, publishers*each)
	var running sync.WaitGroup
	for p := range publishers {
		running.Go(func() {
			for n := range each {
				ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
				ack, err := r.js.Publish(ctx, "ledger.default.paid", fmt.Append(nil, p, n))
				cancel()
				if assert.NoError(t, err) {
					want[ack.Sequence-1] = fmt.Sprintf(`ledger.default.paid "" "%d %d"`, p, n)
				}
			}
		})
	}
	running.Wait()
	got, grouped := r.stored()
	assert.Equal(t, want, got)
	assert.Positive(t, grouped)
}

func TestMessagesBeyondTheInboxAreRefusedAsTheServerRefusesThem(t *testing.T) {
	t.Parallel()
	var sent, logged bytes.Buffer
	c := &committer{log: slog.New(slog.NewTextHandler(&logged, nil)), wire: &wire{out: bufio.NewWriter(&sent)}, inbox: &inbox{}}
	body := make([]byte, 1<<20)
	for n := range 130 {
		c.inbox.add(frame{kind: "MSG", message: message{subject: arrivals + "a.b", reply: fmt.Sprint("reply.", n), body: body}})
	}
	c.serveMail()
	assert.Equal(t, 127, c.waiting)
	assert.Equal(t, 3, strings.Count(sent.String(), `"err_code":10167`))
	assert.Contains(t, sent.String(), "HPUB reply.127 ")
	assert.Contains(t, logged.String(), "events are being refused")
	assert.Len(t, c.inbox.take(), 4)
}
