package store

import "time"

// A Ref identifies one message of a stream permanently. A sequence alone does not, because a stream that is
// restored from a backup, or that loses its newest messages in a power cut, gives the same sequences to new
// messages. So code that remembers a message keeps a Ref, and compares it with == before it acts on the message
// that it finds at that sequence.
type Ref struct {
	Sequence uint64
	// Stored is when the message was stored, in Unix nanoseconds.
	Stored int64
}

// NewRef returns the Ref of the message that was stored at the sequence and the time.
func NewRef(sequence uint64, stored time.Time) Ref {
	return Ref{Sequence: sequence, Stored: stored.UnixNano()}
}

// RefOf returns a message's Ref.
func RefOf(msg *Message) Ref { return NewRef(msg.Sequence, msg.Time) }

// Covers reports whether the message other was already in the stream when r was the stream's last message.
func (r Ref) Covers(other Ref) bool { return other.Sequence <= r.Sequence && other.Stored <= r.Stored }

// Replaces reports whether r is a newer message with the other's sequence.
func (r Ref) Replaces(other Ref) bool { return r.Sequence == other.Sequence && r.Stored > other.Stored }
