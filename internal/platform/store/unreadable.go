package store

import (
	"context"
	"errors"
	"fmt"
)

// A server cannot read any message of a compressed block that has one wrong bit. It then says "not found" of each of
// them, and also when asked for the next message from any earlier place that leads through the block. This file keeps
// a reader of an append-only stream from taking that for a lost message, or for the end of the stream.

// confirmNoNext is called when the server has found no next message. It returns ErrNotFound, unless a later message
// matches the filter.
func (s *Stream) confirmNoNext(ctx context.Context, request getRequest) (*Message, error) {
	isBehind := func() error {
		last, err := s.Last(ctx, request.Next)
		if err == nil && last.Sequence < request.Sequence {
			return ErrNotFound
		}
		return err
	}
	if err := isBehind(); err != nil {
		return nil, err
	}
	// That message may have been stored a moment ago, or may expire a moment later.
	msg, err := s.get(ctx, request)
	if !errors.Is(err, ErrNotFound) {
		return msg, err
	}
	if err := isBehind(); err != nil {
		return nil, err
	}
	what := fmt.Sprintf("%s from sequence %d on", s.name, request.Sequence)
	s.reportUnreadable(ctx, Finding{Subject: what, Sequence: request.Sequence})
	return nil, fmt.Errorf("%w: NATS cannot read %s; see 'ledgerhook damage'", ErrDamaged, what)
}

// confirmAbsent is called when the server has not found a sequence. It returns ErrNotFound if the message has expired,
// is yet to come, or is a hole that the server can read past.
func (s *Stream) confirmAbsent(ctx context.Context, sequence uint64) (*Message, error) {
	info, err := s.Info(ctx)
	if err != nil {
		return nil, err
	}
	if sequence < info.State.FirstSeq || sequence > info.State.LastSeq {
		return nil, ErrNotFound
	}
	next, err := s.Next(ctx, ">", sequence)
	if err == nil && next.Sequence != sequence {
		return nil, ErrNotFound
	}
	return next, err
}

// Touch has a consumer read the first message from a sequence on. Only then does a server log that it cannot.
func (s *Stream) Touch(ctx context.Context, sequence uint64) error {
	follower, err := s.Headers().follow(ctx, ">", sequence)
	if err != nil {
		return err
	}
	defer follower.Close()
	_, _, err = follower.pull(ctx, nil, Limit{Messages: 1}, 0)
	return err
}
