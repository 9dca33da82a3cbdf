package groupcommit

import (
	"encoding/json"
	"log/slog"
	"math/rand/v2"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats-server/v2/server"

	"github.com/ledgerhook/ledgerhook/streams"
)

const (
	// maxGrouped is the largest message that joins a group. The batch's headers cannot take it over a limit.
	maxGrouped = 32 << 10
	// maxRelayedLine is the longest that a subject and a reply subject may be together for us to add to their line.
	// The server closes a connection that sends a line of over 4,096 bytes.
	maxRelayedLine = 2048
	// spareRoom is how far below its limit the server must be for a batch to be sent. A server that reaches its limit
	// in the middle of a batch stores a part of it, and does not respond.
	spareRoom = 64 << 20

	// commitTimeout ends the wait for a batch to which the server never responds, as when its stream is deleted.
	commitTimeout = 30 * time.Second
	// singlesTimeout ends the wait for the responses to single messages. Those that come later are still relayed.
	singlesTimeout = time.Second
	// maxGather is the longest wait for the publishers of one round to come back for the next.
	maxGather = 10 * time.Millisecond
	// maxRest is the most groups that are sent singly after a refused batch.
	maxRest = 64
	// fewPublishers is the most messages in a round for which no one is kept waiting, because no batch would come of it.
	fewPublishers = 8
)

// A committer takes the waiting messages in rounds. While NATS stores one round, the next one gathers.
type committer struct {
	server  *server.Server
	account *server.Account
	log     *slog.Logger
	wire    *wire
	inbox   *inbox

	// waiting is how many messages the inbox had when it was last looked at.
	waiting int
	// expected counts the responses to single messages that this round has not seen yet.
	expected int
	// batch is the id of the latest batch, and verdict is the response to it, once that has come.
	batch   string
	batches uint64
	verdict *message
	// isOpen is set while the oldest message that has not been dealt with has been sent as the start of a batch.
	isOpen bool
	// rest is how many more groups to send singly, and lastRest is what that was set to last. One duplicate refuses
	// a whole batch, so without a rest, publishers who often repeat events would pay for both ways.
	rest, lastRest int

	isStopping      atomic.Bool
	lastDropWarning time.Time
	err             error
}

func newCommitter(config Config, w *wire) *committer {
	return &committer{
		server: config.Server, account: config.Server.GlobalAccount(), log: config.Log, wire: w,
		inbox: &inbox{changed: make(chan struct{}, 1)},
		// A batch's id is stored with each of its events, so it is short. It must not be that of a batch that a crash left.
		batches: rand.Uint64N(1 << 50),
	}
}

// run returns when the connection has failed, or when the committer is stopping and nothing is waiting.
func (c *committer) run() {
	for c.serveUntil(nil, func() bool { return c.waiting > 0 || c.isStopping.Load() }) && c.waiting > 0 {
		began := time.Now()
		if acknowledged := c.round(c.inbox.take()); acknowledged > 0 {
			c.gather(min(c.waiting+acknowledged, maxGroup), min(time.Since(began), maxGather))
		}
	}
}

// gather waits until the wanted number of messages are waiting, because publishers who have just been acknowledged
// will probably publish again. A batch costs about the same whatever its size, and without this wait they would
// settle into two groups that take turns.
func (c *committer) gather(wanted int, limit time.Duration) {
	if wanted <= fewPublishers {
		return
	}
	timeout := time.After(limit)
	if !c.serveUntil(timeout, func() bool { return c.waiting > 0 }) {
		return
	}
	// Opening a batch is nearly half of its cost to NATS, which can do that while the others are on their way.
	if first := c.inbox.first(); wanted >= streams.MinAtomic && c.canGroup(first) && c.mayBatch() {
		c.open(first)
	}
	c.serveUntil(timeout, func() bool { return c.waiting >= wanted })
}

// round passes the messages on in order, and returns how many of them could have joined a group.
func (c *committer) round(msgs []message) (groupable int) {
	c.expected = 0
	for len(msgs) > 0 && c.err == nil {
		count := 0
		if c.isOpen {
			count = 1
		}
		for count < len(msgs) && c.canGroup(msgs[count]) {
			count++
		}
		groupable += count
		run := msgs[:max(count, 1)]
		msgs = msgs[len(run):]
		if !c.isOpen && count >= streams.MinAtomic && c.mayBatch() {
			c.open(run[0])
		}
		if c.isOpen && c.commit(run) {
			continue
		}
		for _, msg := range run {
			c.sendSingly(msg)
		}
	}
	if groupable > 0 {
		c.serveUntil(time.After(singlesTimeout), func() bool { return c.expected <= 0 })
	}
	return groupable
}

func (c *committer) canGroup(m message) bool {
	// A message without a reply subject stays out, since its publisher would not learn of a batch that got lost.
	if !canRespond(m) || m.size() > maxGrouped || strings.HasSuffix(m.reply, server.FastBatchSuffix) || !isPlain(m.header) {
		return false
	}
	// Any subscriber besides the stream would see the messages of a refused batch twice.
	return c.account.Interest(logPrefix+m.subject[len(arrivals):]) == 1
}

// canRespond reports whether m has a reply subject that the response can go to by way of our connection. Otherwise the
// server responds directly. It would close the connection for a line that is too long, and it keeps some subjects that
// begin with a dollar sign to itself.
func canRespond(m message) bool {
	return len(m.subject)+len(m.reply) <= maxRelayedLine && server.IsValidSubject(m.reply) && m.reply[0] != '$'
}

func (c *committer) mayBatch() bool {
	if c.rest > 0 {
		c.rest--
		return false
	}
	config := c.server.JetStreamConfig()
	return config != nil && c.account.JetStreamUsage().Store+spareRoom < uint64(max(config.MaxStore, 0))
}

func (c *committer) sendSingly(m message) {
	m.subject = departures + m.subject[len(arrivals):]
	if canRespond(m) {
		m.reply = relayed + m.reply
		c.expected++
	}
	c.wire.publish(m)
}

// open begins an atomic batch with its first message.
func (c *committer) open(first message) {
	c.batches++
	c.batch, c.isOpen, c.verdict = strconv.FormatUint(c.batches, 36), true, nil
	c.wire.publish(c.member(first, 1, ""))
}

// member returns m as message number n of the open batch. The last message has a value for Nats-Batch-Commit.
func (c *committer) member(m message, n int, commit string) message {
	member := message{subject: departures + m.subject[len(arrivals):], header: inBatch(m.header, c.batch, n, commit), body: m.body}
	if commit != "" {
		member.reply = committed + c.batch
	}
	return member
}

// commit completes the open batch, which began with msgs[0]. It returns false if it is certain that none of the
// messages was stored.
func (c *committer) commit(msgs []message) bool {
	c.isOpen = false
	for n := 2; n < len(msgs); n++ {
		c.wire.publish(c.member(msgs[n-1], n, ""))
	}
	if len(msgs) > 1 {
		c.wire.publish(c.member(msgs[len(msgs)-1], len(msgs), commitWith))
	} else {
		c.wire.publish(c.member(message{subject: msgs[0].subject}, 2, commitWithout))
	}
	var response server.JSPubAckResponse
	if c.serveUntil(time.After(commitTimeout), func() bool { return c.verdict != nil }) {
		isRead := json.Unmarshal(c.verdict.body, &response) == nil
		if c.verdict.header != nil || (isRead && response.Error != nil) { // a header holds a status, such as "no responders"
			c.lastRest = min(max(2*c.lastRest, 1), maxRest)
			c.rest = c.lastRest
			return false
		}
	}
	if response.PubAck == nil || response.BatchSize != uint64(len(msgs)) {
		if c.err == nil {
			c.log.Error("NATS did not say whether it stored a group of events, so their publishers get no acknowledgement", "events", len(msgs))
			c.rest = maxRest
		}
		return true
	}
	c.lastRest = 0
	c.acknowledge(msgs, response.PubAck)
	return true
}

// acknowledge tells each publisher where its message is, given the acknowledgement of the batch's last message.
func (c *committer) acknowledge(msgs []message, last *server.PubAck) {
	start := strconv.AppendQuote([]byte(`{"stream":`), last.Stream)
	start = append(start, `,"seq":`...)
	sequence := last.Sequence - uint64(len(msgs))
	for _, m := range msgs {
		sequence++
		c.wire.publish(message{subject: m.reply, body: append(strconv.AppendUint(start, sequence, 10), '}')})
	}
}

// serveUntil deals with the mail until isDone returns true, and reports whether it did. It returns false after the
// timeout, which may be nil, or when the connection has failed.
func (c *committer) serveUntil(timeout <-chan time.Time, isDone func() bool) bool {
	for c.err == nil {
		c.serveMail()
		if c.err != nil {
			break
		}
		if isDone() {
			return true
		}
		select {
		case <-c.inbox.changed:
		case <-timeout:
			return false
		}
	}
	return false
}

func (c *committer) serveMail() {
	var mail mail
	mail, c.waiting = c.inbox.takeMail()
	for _, response := range mail.responses {
		if reply, isRelayed := strings.CutPrefix(response.subject, relayed); isRelayed {
			c.expected--
			response.subject = reply
			c.wire.publish(response)
		} else if response.subject == committed+c.batch {
			c.verdict = &response
		}
	}
	for range mail.pings {
		c.wire.line("PONG")
	}
	if mail.dropped > 0 {
		c.refuse(mail.refused)
	}
	c.err = mail.err
	if c.err == nil {
		c.err = c.wire.flush()
	}
}

// refuse gives the response that the server gives when too much is waiting for a stream.
func (c *committer) refuse(replies []string) {
	if time.Since(c.lastDropWarning) > time.Minute {
		c.lastDropWarning = time.Now()
		c.log.Warn("events are being refused, because they are published faster than the log can store them (logged at most once a minute)")
	}
	body, err := json.Marshal(server.JSPubAckResponse{PubAck: &server.PubAck{Stream: streams.Log}, Error: server.NewJSStreamTooManyRequestsError()})
	if err != nil {
		return
	}
	for _, reply := range replies {
		c.wire.publish(message{subject: reply, header: []byte("NATS/1.0 429 Too Many Requests" + lineEnd + lineEnd), body: body})
	}
}
