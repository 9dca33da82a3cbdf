package store

import (
	"cmp"
	"context"
	"time"
)

// This file is the batching rule of every reader.

const (
	// MaxBatch is the most messages in one batch.
	MaxBatch = 256
	// MaxBatchBytes is the most bytes in one batch, unless it is a single message.
	MaxBatchBytes = 4 << 20

	// firstBytes is the least that a prompt request asks for, if the Limit allows it. Requests grow with what the
	// consumer hands out, so that readers of small messages leave the connection's budget to others.
	firstBytes = 256 << 10
	// A follow-up is a request for a message that the consumer had a moment ago. It expires soon, because another
	// replica may have taken that message. Each further one for the same batch waits longer, in case the server is slow.
	minFollowUp, maxFollowUp = 20 * time.Millisecond, time.Second
)

// A Limit bounds one batch. A field that is 0 or too large stands for MaxBatch or MaxBatchBytes.
type Limit struct {
	Messages int
	// Bytes counts subjects and headers too. A message that is larger arrives as a batch of its own.
	Bytes int
}

// A Batch says what one pull has received.
type Batch struct {
	Messages, Bytes int
	// More is set if the batch ended at a limit, ours or the server's, so that more messages may be waiting. Only a
	// batch without More shows that the consumer had nothing else to hand out. A short batch does not.
	More bool
}

// Pull calls each for the messages of one batch, in the order in which the consumer hands them out. It returns once
// the batch is full, and at the latest after a minute. After an error, the consumer may no longer exist, and the
// Puller must not be used for another pull. The error wraps ErrRefused if trying again is unlikely to help.
//
// First deliveries come in the stream's order. NATS moves a redelivery that does not fit a batch behind the other
// redeliveries that are due.
func (p *Puller) Pull(ctx context.Context, limit Limit, each func(Pulled)) (Batch, error) {
	return p.PullWithin(ctx, limit, pullExpiry, each)
}

// PullWithin is like Pull, but waits only for the given time. With a wait of 0, it takes only the messages that are
// already available.
func (p *Puller) PullWithin(ctx context.Context, limit Limit, wait time.Duration, each func(Pulled)) (Batch, error) {
	b := &batcher{puller: p, each: each, followUp: minFollowUp, limit: Limit{
		Messages: min(cmp.Or(max(limit.Messages, 0), MaxBatch), MaxBatch),
		Bytes:    min(cmp.Or(max(limit.Bytes, 0), MaxBatchBytes), MaxBatchBytes),
	}}
	err := b.fill(ctx, wait)
	p.expected, p.redelivered = 5*b.Bytes/2, b.redelivered // a caller may double its batch, and sizes vary
	return b.Batch, err
}

// A batcher makes the requests for one batch.
type batcher struct {
	Batch
	puller *Puller
	limit  Limit
	each   func(Pulled)
	// redelivered is the size of the largest redelivery in the batch.
	redelivered int
	followUp    time.Duration
}

func (b *batcher) fill(ctx context.Context, wait time.Duration) error {
	for deadline := time.Now().Add(wait); ; wait = max(time.Until(deadline), 0) {
		end, err := endedByBytes, error(nil)
		if b.puller.oversize == 0 {
			end, err = b.takeFitting(ctx, wait)
		}
		if err == nil && end == endedByBytes && b.Messages == 0 {
			err = b.takeOne(ctx)
		}
		if err != nil || end == endedEmpty || b.Messages > 0 {
			b.More = end != endedEmpty
			return err
		}
		b.followUp = min(2*b.followUp, maxFollowUp)
	}
}

// takeFitting takes the messages that fit the limit.
func (b *batcher) takeFitting(ctx context.Context, wait time.Duration) (ending, error) {
	if wait == 0 {
		return b.takeAvailable(ctx, 0)
	}
	p := b.puller
	share := p.link.share(p.expected, b.limit.Bytes)
	end, err := p.request(ctx, b.requestFor(share, wait, false), b.take)
	p.link.giveBack(share)
	if err != nil || end != endedByBytes || share == b.limit.Bytes {
		return end, err
	}
	// The share was too small for the messages that are waiting.
	end, err = b.takeAvailable(ctx, b.followUp)
	if end == endedEmpty {
		end = endedFull // a follow-up can expire before the server has looked, so it does not show that nothing is left
	}
	return end, err
}

func (b *batcher) takeAvailable(ctx context.Context, expires time.Duration) (ending, error) {
	bytes := min(b.limit.Bytes-b.Bytes, max(b.puller.expected, firstBytes))
	return b.takePromptly(ctx, b.requestFor(bytes, expires, true), bytes)
}

// requestFor returns the request for the rest of the batch. While a consumer redelivers, it asks for no more messages
// than are likely to fit, so that none loses its place.
func (b *batcher) requestFor(bytes int, expires time.Duration, noWait bool) pullRequest {
	messages := b.limit.Messages - b.Messages
	if size := max(b.redelivered, b.puller.redelivered); size > 0 {
		messages = min(messages, max(bytes/(size+size/8), 1))
	}
	return pullRequest{Batch: messages, MaxBytes: bytes, Expires: expires, NoWait: noWait}
}

// takeOne takes the next message, whatever its size.
func (b *batcher) takeOne(ctx context.Context) error {
	p := b.puller
	if p.oversize == 0 {
		p.oversize = p.tooSmall
	}
	_, err := b.takePromptly(ctx, pullRequest{Batch: 1, Expires: b.followUp, NoWait: true}, int(p.nc.MaxPayload()))
	// If the large message is a redelivery, others have come before it. Only single requests keep it from losing
	// its place again.
	if b.redelivered == 0 || b.Bytes > p.oversize {
		p.oversize = 0
	}
	return err
}

// takePromptly makes a request that does not wait for new messages, within the connection's budget. It passes the
// messages on only after it has released the budget, because the caller may block or read more.
func (b *batcher) takePromptly(ctx context.Context, request pullRequest, bytes int) (ending, error) {
	release, err := b.puller.link.reserve(ctx, bytes)
	if err != nil {
		return endedEmpty, err
	}
	var received []Pulled
	end, err := b.puller.request(ctx, request, func(msg Pulled) { received = append(received, msg) })
	release()
	for _, msg := range received {
		b.take(msg)
	}
	return end, err
}

func (b *batcher) take(msg Pulled) {
	b.Messages++
	b.Bytes += msg.Size
	if msg.Again {
		b.redelivered = max(b.redelivered, msg.Size)
	}
	b.each(msg)
}
