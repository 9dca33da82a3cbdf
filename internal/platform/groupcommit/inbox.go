package groupcommit

import (
	"strings"
	"sync"
)

// These are the server's own limits on what may wait for a stream.
const (
	maxWaiting      = 100_000
	maxWaitingBytes = 128 << 20
)

// An inbox takes all that the server sends as soon as it comes. The reader never writes to the connection and never
// waits, so that the server cannot find it slow and drop what it has not read.
type inbox struct {
	// changed has a value whenever something has come that the committer may not have seen.
	changed chan struct{}

	mu sync.Mutex
	// waiting is the published messages, oldest first, and bytes is their size.
	waiting []message
	bytes   int
	mail    mail
}

// mail is what has come besides published messages.
type mail struct {
	responses []message
	// refused has the reply subjects of messages for which there was no room, and dropped counts all such messages.
	refused []string
	dropped int
	pings   int
	// err is why the connection has ended.
	err error
}

// fill reads until the connection ends.
func (in *inbox) fill(w *wire) {
	for {
		f, err := w.read()
		in.mu.Lock()
		in.mail.err = err
		in.add(f)
		in.mu.Unlock()
		in.signal()
		if err != nil {
			return
		}
	}
}

func (in *inbox) signal() {
	select {
	case in.changed <- struct{}{}:
	default:
	}
}

func (in *inbox) add(f frame) {
	switch {
	case f.kind == "PING":
		in.mail.pings++
	case f.subject == "":
	case !strings.HasPrefix(f.subject, arrivals):
		in.mail.responses = append(in.mail.responses, f.message)
	case len(in.waiting) < maxWaiting && in.bytes+f.size() <= maxWaitingBytes:
		in.waiting, in.bytes = append(in.waiting, f.message), in.bytes+f.size()
	default:
		in.mail.dropped++
		if f.reply != "" && len(in.mail.refused) < maxWaiting {
			in.mail.refused = append(in.mail.refused, f.reply)
		}
	}
}

// takeMail returns the mail that has come since the last call, and how many published messages are waiting.
func (in *inbox) takeMail() (taken mail, waiting int) {
	in.mu.Lock()
	defer in.mu.Unlock()
	taken, in.mail = in.mail, mail{err: in.mail.err}
	return taken, len(in.waiting)
}

// first returns the oldest message, and leaves it there. The inbox must not be empty.
func (in *inbox) first() message {
	in.mu.Lock()
	defer in.mu.Unlock()
	return in.waiting[0]
}

// take removes the oldest messages, as many as fit into one atomic batch.
func (in *inbox) take() []message {
	in.mu.Lock()
	defer in.mu.Unlock()
	count, bytes := 0, 0
	for ; count < min(len(in.waiting), maxGroup) && bytes < maxGroupBytes; count++ {
		bytes += in.waiting[count].size()
	}
	taken := append([]message(nil), in.waiting[:count]...)
	clear(in.waiting[:count])
	in.waiting, in.bytes = in.waiting[count:], in.bytes-bytes
	return taken
}
